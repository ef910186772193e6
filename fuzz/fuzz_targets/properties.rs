//! A property set, as a string and as a file. One that is refused must change nothing.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| taps_fuzz::SHARED.with(|context| {
    let flow = context.flow("{}");
    let is_taken = match data.split_first() {
        Some((b'f', text)) => std::fs::write("properties", text).is_ok() && flow.load("properties"),
        _ => flow.set(data),
    };
    let properties = flow.properties();
    assert!(
        is_taken || properties["reliability"] == "require" && properties["connPriority"] == 100
    );
}));
