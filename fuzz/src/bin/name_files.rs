//! The hosts file and resolv.conf, parted by a form feed.
#![no_main]

use std::fs;

libfuzzer_sys::fuzz_target!(|data: &[u8]| taps_fuzz::SHARED.with(|context| {
    let mut texts = data.split(|&byte| byte == 0x0c);
    let hosts = texts.next().unwrap_or_default();
    // scripts/fuzz has put these in the places of the system's.
    fs::write("hosts", hosts).unwrap();
    fs::write("resolv.conf", texts.next().unwrap_or_default()).unwrap();
    let flow = context.flow("{transport: 'UDP', resolver: 'builtin'}");
    assert!(flow.open(c"host.test"));
    context.run(2);
    let has_name = hosts.windows(9).any(|word| word.eq_ignore_ascii_case(b"host.test"));
    assert!(has_name || !flow.is("established"));
}));
