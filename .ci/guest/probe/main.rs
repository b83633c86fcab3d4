//! The programs that `.ci/boot` runs in its guest. The first argument chooses one, and each panics
//! if it sees something wrong.

mod clocks;
mod hardened;
#[path = "../../../tests/service/load.rs"]
mod load;
mod services;
mod vsock;

use std::io;

#[sdev::main(shutdown_on_signal, exit_on_panic)]
async fn main() -> io::Result<()> {
    let kernel_options = std::fs::read_to_string("/proc/cmdline")?;
    if !kernel_options.split_whitespace().any(|option| option == "sdev_guest=1") {
        return Err(io::Error::other("this sets clocks, so it runs only in the guest of .ci/boot"));
    }
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["idle"] => services::idle().await,
        ["slow-start"] => services::slow_start().await,
        ["hand-over"] => services::hand_over().await,
        ["with-helper"] => services::with_helper().await,
        ["helper"] => services::helper().await,
        ["stuck-on-usr1"] => services::stuck_on_usr1().await,
        ["store"] => services::store().await,
        ["load"] => services::restart_the_example(),
        ["hardened"] => hardened::serve().await,
        ["use-memory"] => hardened::use_memory(),
        ["vsock-manager", scheme] => vsock::manage(scheme),
        ["vsock-service"] => vsock::serve().await,
        ["step-ahead"] => clocks::step_ahead().await,
        ["step-back"] => clocks::step_back().await,
        ["suspend"] => clocks::suspend().await,
        ["alarms"] => clocks::alarms().await,
        _ => Err(io::Error::other(format!("there is no role {arguments:?}"))),
    }
}
