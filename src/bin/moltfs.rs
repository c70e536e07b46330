//! The `moltfs` program.

fn main() -> std::process::ExitCode {
    moltfs::cli::moltfs()
}
