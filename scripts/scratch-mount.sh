# shellcheck shell=bash
# Sourced by scripts that work in a throwaway mount. Builds the programs (PROFILE=dev for a quick try), puts them on
# the PATH, and mounts a new store at $mnt. All of $scratch goes when the script ends; after a failure the store stays.

PATH=$(scripts/setup path)
profile=${PROFILE:-release}
cargo build --locked --profile "$profile" --bins
PATH=$(realpath "${CARGO_TARGET_DIR:-target}/${profile/#dev/debug}"):$PATH

scratch=$(mktemp -d -t moltfs-scratch-XXXXXX)
store=$scratch/data.molt
mnt=$scratch/mnt

clean_up() {
    local status=$? job
    for job in $(jobs -pr); do kill "$job" 2>/dev/null || true; done
    if grep -qF " $mnt " /proc/self/mounts; then
        timeout 60 moltfs unmount "$mnt" || fusermount3 -uz "$mnt" || return
    fi
    if ((status == 0)); then rm -rf --one-file-system "$scratch"; else echo "failed; see $scratch" >&2; fi
}
trap clean_up EXIT
trap 'exit 130' INT TERM

# Whatever is read afterwards comes from the store, and from no cache.
remount_and_check() {
    timeout 600 moltfs unmount "$mnt"
    timeout 600 moltfs mount "$store" "$mnt"
    timeout 3600 fsctl -C "$mnt" check --read-data
}

timeout 60 moltfs mount "$store" "$mnt"
