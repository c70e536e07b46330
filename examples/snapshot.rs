//! Opens a store with no mount, takes a snapshot, deletes it again and collects what only it held.

use moltfs::{CollectOptions, Store};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let store = Store::create(directory.path().join("data.molt"))?;

    store.write("main", "notes/plan.txt", "the first plan\n".repeat(1000).as_bytes())?;
    store.snapshot("before", "main")?;
    store.write("main", "notes/plan.txt", b"a better plan\n")?;
    println!("the snapshot still has {} bytes", store.read("before", "notes/plan.txt")?.len());

    store.delete_snapshot("before")?;
    let collection = store.collect(&CollectOptions::default())?;
    println!("freed {} entries, {} bytes", collection.garbage_entries, collection.reclaimed_bytes);
    Ok(store.close()?)
}
