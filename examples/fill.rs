//! Fills a store with many small files, faster than a mount could, for the benchmarks.

use std::path::PathBuf;

use clap::Parser;

#[derive(Parser)]
struct Arguments {
    /// The data file; it is created if it is missing
    store: PathBuf,
    /// How many files to make, a thousand to a directory
    #[arg(long)]
    files: u64,
    /// The size of each; no two are alike
    #[arg(long)]
    bytes: usize,
    /// After a commit, delete one file in every so many, and leave it to be collected
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    delete_every: Option<u64>,
}

fn main() -> moltfs::Result<()> {
    let arguments = Arguments::parse();
    let store = if arguments.store.exists() {
        moltfs::Store::open(&arguments.store)
    } else {
        moltfs::Store::create(&arguments.store)
    }?;
    let path_of = |file: u64| format!("d{}/f{file}", file / 1000);
    let (mut random, mut content) = (fastrand::Rng::with_seed(1), vec![0; arguments.bytes]);
    for file in 0..arguments.files {
        random.fill(&mut content);
        store.write("main", path_of(file), &content)?;
    }
    store.sync()?;
    for every in arguments.delete_every.iter() {
        (0..arguments.files).step_by(*every as usize).try_for_each(|file| store.remove("main", path_of(file)))?;
    }
    store.close()
}
