//! Any text is refused, or gives a plan that a cache file can hold.
#![no_main]

use mupir_core::{Plan, Scheme, Site};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (Ok(memory), Ok(site)) = (text.parse(), Site::new(2, 3, 2)) else { return };
    if let Ok(plan) = Plan::new(site, Scheme::Best, memory, Some(1000)) {
        assert!(plan.memory().to_f64() <= 2.0);
        assert_eq!(Plan::from_bytes(&plan.to_bytes()), Some(plan));
    }
});
