//! A property set, as a string and as a file. One that is refused must change nothing.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| taps_fuzz::SHARED.with(|context| {
    let flow = context.flow("{}");
    let is_taken = match data.split_first() {
        Some((b'f', text)) => std::fs::write("properties", text).is_ok() && flow.load("properties"),
        _ => flow.set(data),
    };
    if is_taken {
        flow.json("*");
    } else {
        assert_eq!(flow.text("reliability").unwrap(), "require");
        assert_eq!(flow.json("connPriority"), 100);
    }
}));
