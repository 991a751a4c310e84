//! Generates the gRPC types with `protox`, so that no system `protoc` is needed.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files =
        ["mupir/v1/database.proto", "mupir/v1/coordinator.proto", "mupir/v1/broadcast.proto"];
    let descriptors = protox::compile(files, ["proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .build_transport(false)
        .build_server(cfg!(feature = "server"))
        .bytes(".")
        .skip_debug(
            ["Query", "JoinRequest", "Want", "Recipe", "Sum", "Offer"]
                .map(|name| format!(".mupir.v1.{name}")),
        )
        .compile_fds(descriptors)?;
    Ok(())
}
