//! Policy files of each kind, parted by form feeds, and then a race under them.
#![no_main]

use std::fs;

const FILES: [&str; 4] = ["policy/a.json", "policy/b.profile", "policy/c.policy", "policy/d.cib"];

libfuzzer_sys::fuzz_target!(|data: &[u8]| taps_fuzz::SHARED.with(|context| {
    let _ = fs::remove_dir_all("policy");
    fs::create_dir("policy").unwrap();
    for (file, text) in FILES.iter().zip(data.split(|&byte| byte == 0x0c)) {
        if !text.is_empty() {
            fs::write(file, text).unwrap();
        }
    }
    if context.load_policy("policy") {
        let flow =
            context.flow(r#"{"_class": "backup", "_size": 5, "dscp": 4, "isolateSession": true}"#);
        flow.open(c"127.0.0.1");
        context.run(1);
        let properties = flow.json("*");
        assert!(properties.is_null() || properties["_size"] == 5 && properties["dscp"] == 4);
    }
}));
