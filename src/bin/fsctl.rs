//! The `fsctl` program.

fn main() -> std::process::ExitCode {
    moltfs::cli::fsctl()
}
