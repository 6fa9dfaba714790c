//! Where the fixtures are.

use std::fs;
use std::path::{Path, PathBuf};

/// Where the releases worked when they were recorded, as in `record/steps.py`.
const RECORDED_IN: &str = "/tmp/dagrt-fixture";

pub fn fixture(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(relative)
}

/// A folder for each release.
pub fn all() -> Vec<PathBuf> {
    let releases = entries(&fixture("compat/releases"));
    assert!(!releases.is_empty());
    releases
}

pub fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(folder).unwrap().map(|each| each.unwrap().path()).collect();
    paths.sort();
    paths
}

/// Copies the files in `from` to `to`, as if the release had written them in `site`.
pub fn copy(from: &Path, to: &Path, site: &Path) {
    fs::create_dir_all(to).unwrap();
    for source in entries(from) {
        let target = to.join(source.file_name().unwrap());
        if source.is_dir() {
            copy(&source, &target, site);
        } else {
            let text = fs::read_to_string(&source).unwrap();
            fs::write(target, text.replace(RECORDED_IN, site.to_str().unwrap())).unwrap();
        }
    }
}
