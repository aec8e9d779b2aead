//! sealstore beside its peers, on the same work, in one run. `scripts/bench` runs it.
//!
//! Arguments pick groups: `seal`, `random`, `ring`, `web`, `memory`, `sql`, `caches`, `sessions`,
//! `requests`, `revocations` and `marks`.

mod harness;
mod memory;
mod requests;
mod revocations;
mod seal;
mod servers;
mod web;

/// The tests' ways of starting and calling servers, of which only a part is needed here.
#[allow(dead_code)]
#[path = "../../tests/suite/servers/launch.rs"]
mod launch;
#[allow(dead_code, unexpected_cfgs)]
#[path = "../../tests/suite/support"]
mod support {
    pub mod http;
    pub mod jar;
    pub mod process;
    pub const SECOND: std::time::Duration = std::time::Duration::from_secs(1);
    pub const MINUTE: std::time::Duration = std::time::Duration::from_secs(60);
}

fn main() {
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let groups: [(&str, fn()); 11] = [
        ("seal", seal::seal_and_open),
        ("random", seal::randomness),
        ("ring", seal::large_ring),
        ("web", web::run),
        ("memory", memory::throughput),
        ("sql", servers::databases),
        ("caches", servers::caches),
        ("sessions", requests::without_a_socket),
        ("requests", requests::run),
        ("revocations", revocations::run),
        ("marks", memory::marks),
    ];
    for (name, run) in groups {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            run();
        }
    }
}
