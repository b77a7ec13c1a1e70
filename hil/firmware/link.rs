//! The build script of every board: names its linker scripts.

fn main() {
    let scripts: &[&str] = match env!("CARGO_PKG_NAME") {
        "rp2040-rs485" | "rp2040-usb" => &["link.x", "link-rp.x", "defmt.x"],
        _ => &["link.x"],
    };
    for script in scripts {
        println!("cargo::rustc-link-arg=-T{script}");
    }
    println!("cargo::rustc-link-arg=--nmagic");
    println!("cargo::rustc-link-search={}", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rerun-if-changed=memory.x");
}
