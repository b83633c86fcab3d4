//! Addresses of `AF_VSOCK`, which rustix has no type for. See vsock(7).

use rustix::net::addr::{SocketAddrArg, SocketAddrLen, SocketAddrOpaque};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SocketAddrVsock {
    pub(crate) cid: u32,
    pub(crate) port: u32,
}

// SAFETY: `f` gets a whole `sockaddr_vm` and its length, and the value outlives the call.
unsafe impl SocketAddrArg for SocketAddrVsock {
    unsafe fn with_sockaddr<R>(
        &self,
        f: impl FnOnce(*const SocketAddrOpaque, SocketAddrLen) -> R,
    ) -> R {
        let address = libc::sockaddr_vm {
            svm_family: libc::AF_VSOCK as libc::sa_family_t,
            svm_reserved1: 0,
            svm_port: self.port,
            svm_cid: self.cid,
            svm_zero: [0; 4],
        };
        f((&raw const address).cast(), size_of_val(&address) as SocketAddrLen)
    }
}
