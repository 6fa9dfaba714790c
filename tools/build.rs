//! Exports the command's own `_exit` to plugins, so that a call of it can be named.
//!
//! Also keeps dagrt's threads from waiting for the dynamic loader's lock, which a plugin's constructor
//! holds for as long as it hangs.
//!
//! glibc's `__cxa_thread_atexit_impl` takes that lock, and the standard library calls it when a
//! thread starts or first uses a thread-local. Renamed, the weak symbol is missing, and the standard
//! library keeps a list of its own. Plugins are not affected.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-bins=-Wl,--wrap=__cxa_thread_atexit_impl");
    for symbol in ["_exit", "_Exit"] {
        println!("cargo::rustc-link-arg-bins=-Wl,--export-dynamic-symbol={symbol}");
    }
}
