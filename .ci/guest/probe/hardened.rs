//! A service that uses files, children and pressure, for a unit that kills it at a forbidden call.

use std::io::{self, ErrorKind};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use sdev::pressure::{Monitor, Resource};
use sdev::process::Command;
use sdev::signal::Signal;
use sdev::time::timeout;
use sdev::{fs, service};

pub async fn serve() -> io::Result<()> {
    let status = fs::read_to_string("/proc/self/status").await?;
    assert!(status.contains("Seccomp:\t2") && !rustix::process::getuid().is_root());
    files(&PathBuf::from(std::env::var_os("STATE_DIRECTORY").expect("a folder"))).await?;
    children().await?;
    pressure().await?;
    service::status("files, children, pressure")?;
    crate::services::idle().await
}

async fn files(folder: &Path) -> io::Result<()> {
    let (path, large) = (folder.join("state"), vec![7; 1 << 20]);
    fs::write(&path, "old").await?;
    fs::replace(&path, "new").await?;
    assert_eq!(fs::read(&path).await?, b"new");

    let mut file = fs::File::create(&path).await?;
    file.write_all(&large).await?;
    file.sync_all().await?;
    fs::copy(&path, folder.join("copy")).await?;
    fs::remove_file(&path).await?;
    let mut entries = fs::read_dir(folder).await?;
    let copy = entries.next_entry().await?.expect("the copy").path();
    assert!(entries.next_entry().await?.is_none());
    let mut content = Vec::new();
    fs::File::open(copy).await?.read_to_end(&mut content).await?;
    assert!(content == large);

    let error = fs::write("/etc/forbidden", "").await.unwrap_err();
    assert!(error.to_string().contains("/etc/forbidden"), "{error}");
    Ok(())
}

async fn children() -> io::Result<()> {
    let output = Command::new("sh").args(["-c", "echo hello; exit 42"]).output().await?;
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(42), &b"hello\n"[..]));
    let mut child = Command::new("sleep").arg("600").spawn()?;
    child.signal(Signal::TERM)?;
    assert_eq!(child.wait().await?.signal(), Some(libc::SIGTERM));
    Ok(())
}

async fn pressure() -> io::Result<()> {
    // The manager opens only the file for memory to the service. The others are read-only.
    for resource in [Resource::Cpu, Resource::Io] {
        if let Err(error) = Monitor::new(resource) {
            assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
        }
    }
    let mut monitor = Monitor::new(Resource::Memory)?;
    let _child = Command::new("sdev-probe").arg("use-memory").kill_on_drop(true).spawn()?;
    timeout(Duration::from_secs(60), monitor.recv()).await??;
    Ok(())
}

/// Takes more than the unit's `MemoryHigh=`, for which the kernel stalls it.
pub fn use_memory() -> io::Result<()> {
    std::hint::black_box(vec![1u8; 100 << 20]);
    Ok(())
}
