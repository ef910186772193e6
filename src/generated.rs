//! Keeps the generated parts of the manual current. `scripts/generate` rewrites them.

use std::path::Path;
use std::{env, fs};

const START: &str = "<!-- generated: start -->\n";
const END: &str = "\n<!-- generated: end -->";

pub fn check_section(page: &str, wanted: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(page);
    let text = fs::read_to_string(&path).unwrap();
    let (head, rest) = text.split_once(START).unwrap();
    let (found, tail) = rest.split_once(END).unwrap();
    if env::var_os("TAPS_GENERATE").is_some() {
        fs::write(path, [head, START, wanted, END, tail].concat()).unwrap();
    } else {
        assert!(found == wanted, "{page} is stale; run scripts/generate");
    }
}
