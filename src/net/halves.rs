//! The owned halves of a stream, for TCP and Unix streams alike.

/// The doc lines make a `stream` and its `peer` for the example.
macro_rules! halves {
    ($stream:ident, $address:ty, $(#[$set_up:meta])*) => {
        impl $stream {
            /// Splits it into halves that can go to different tasks. Dropping the write half shuts
            /// writing down, so that the peer reads the end of the stream.
            pub fn into_split(self) -> (OwnedReadHalf, OwnedWriteHalf) {
                let stream = std::sync::Arc::new(self);
                (OwnedReadHalf(stream.clone()), OwnedWriteHalf { stream, shuts_down: true })
            }
        }

        #[doc = concat!("The reading half that [`", stringify!($stream), "::into_split`] gives.")]
        ///
        /// ```
        /// use futures::{AsyncReadExt, AsyncWriteExt};
        ///
        /// # sdev::block_on(async {
        $(#[$set_up])*
        /// # sdev::spawn(async move { futures::io::copy(&peer, &mut &peer).await });
        /// let (mut reader, mut writer) = stream.into_split();
        /// sdev::spawn(async move { writer.write_all(b"echo").await });
        /// let mut answer = String::new();
        /// reader.read_to_string(&mut answer).await?;
        /// assert_eq!(answer, "echo");
        /// # std::io::Result::Ok(()) }).unwrap();
        /// ```
        ///
        /// # Cancel safety
        ///
        /// Dropping a read loses no data.
        #[derive(Debug)]
        pub struct OwnedReadHalf(std::sync::Arc<$stream>);

        #[doc = concat!("The writing half that [`", stringify!($stream), "::into_split`] gives.")]
        ///
        /// Closing or dropping it shuts writing down. See [`OwnedReadHalf`] for an example.
        ///
        /// # Cancel safety
        ///
        /// A write that is dropped has written nothing.
        #[derive(Debug)]
        pub struct OwnedWriteHalf {
            stream: std::sync::Arc<$stream>,
            shuts_down: bool,
        }

        /// The halves that were to be reunited are of different streams. Here they are again.
        #[derive(Debug)]
        pub struct ReuniteError(pub OwnedReadHalf, pub OwnedWriteHalf);

        const _: () = {
            use std::io::{IoSlice, IoSliceMut, Result};
            use std::pin::Pin;
            use std::sync::Arc;
            use std::task::{Context, Poll};

            use futures_io::{AsyncRead, AsyncWrite};
            use $crate::net::halves::forward;

            impl OwnedReadHalf {
                /// Puts the stream together again.
                ///
                /// # Errors
                ///
                /// If `other` is of another stream.
                pub fn reunite(self, other: OwnedWriteHalf) -> std::result::Result<$stream, ReuniteError> {
                    if !Arc::ptr_eq(&self.0, &other.stream) {
                        return Err(ReuniteError(self, other));
                    }
                    other.forget();
                    Ok(Arc::into_inner(self.0).expect("a stream has only two halves"))
                }

                forward! { $stream:
                    try_read(buf: &mut [u8]) -> usize;
                    local_addr() -> $address;
                    peer_addr() -> $address;
                }
                forward! { async $stream:
                    peek(buf: &mut [u8]) -> usize;
                    readable() -> ();
                    ready(interest: $crate::event::Events) -> $crate::event::Events;
                }
            }

            impl OwnedWriteHalf {
                /// Puts the stream together again.
                ///
                /// # Errors
                ///
                /// If `other` is of another stream.
                pub fn reunite(self, other: OwnedReadHalf) -> std::result::Result<$stream, ReuniteError> {
                    other.reunite(self)
                }

                /// Drops this half without shutting writing down.
                pub fn forget(mut self) {
                    self.shuts_down = false;
                }

                forward! { $stream:
                    try_write(buf: &[u8]) -> usize;
                    local_addr() -> $address;
                    peer_addr() -> $address;
                }
                forward! { async $stream:
                    writable() -> ();
                    ready(interest: $crate::event::Events) -> $crate::event::Events;
                }
            }

            impl Drop for OwnedWriteHalf {
                fn drop(&mut self) {
                    if self.shuts_down && let Err(error) = self.stream.close_writing() {
                        $crate::report::warning!("cannot shut down a dropped write half: {error}");
                    }
                }
            }

            impl AsRef<$stream> for OwnedReadHalf {
                fn as_ref(&self) -> &$stream {
                    &self.0
                }
            }

            impl AsRef<$stream> for OwnedWriteHalf {
                fn as_ref(&self) -> &$stream {
                    &self.stream
                }
            }

            impl AsyncRead for OwnedReadHalf {
                fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut [u8]) -> Poll<Result<usize>> {
                    Pin::new(&mut &*self.0).poll_read(cx, buf)
                }

                fn poll_read_vectored(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    bufs: &mut [IoSliceMut<'_>],
                ) -> Poll<Result<usize>> {
                    Pin::new(&mut &*self.0).poll_read_vectored(cx, bufs)
                }
            }

            impl AsyncWrite for OwnedWriteHalf {
                fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<Result<usize>> {
                    Pin::new(&mut &*self.stream).poll_write(cx, buf)
                }

                fn poll_write_vectored(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    bufs: &[IoSlice<'_>],
                ) -> Poll<Result<usize>> {
                    Pin::new(&mut &*self.stream).poll_write_vectored(cx, bufs)
                }

                fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
                    Poll::Ready(Ok(()))
                }

                fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
                    self.stream.close_writing()?;
                    self.shuts_down = false;
                    Poll::Ready(Ok(()))
                }
            }

            #[cfg(feature = "tokio")]
            impl tokio::io::AsyncRead for OwnedReadHalf {
                fn poll_read(
                    self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    buf: &mut tokio::io::ReadBuf<'_>,
                ) -> Poll<Result<()>> {
                    tokio::io::AsyncRead::poll_read(Pin::new(&mut &*self.0), cx, buf)
                }
            }

            #[cfg(feature = "tokio")]
            $crate::io::tokio_write!(OwnedWriteHalf, vectored: true);

            impl std::fmt::Display for ReuniteError {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.write_str("cannot reunite halves of different streams")
                }
            }

            impl std::error::Error for ReuniteError {}
        };
    };
}

/// Methods of the whole stream.
macro_rules! forward {
    (async $stream:ident: $($name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("As [`", stringify!($stream), "::", stringify!($name), "`].")]
        ///
        /// # Errors
        ///
        /// The same.
        ///
        /// # Cancel safety
        ///
        /// Dropping the future loses nothing.
        pub async fn $name(&self, $($arg: $type),*) -> std::io::Result<$output> {
            self.as_ref().$name($($arg),*).await
        }
    )*};
    ($stream:ident: $($name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("As [`", stringify!($stream), "::", stringify!($name), "`].")]
        ///
        /// # Errors
        ///
        /// The same.
        pub fn $name(&self, $($arg: $type),*) -> std::io::Result<$output> {
            self.as_ref().$name($($arg),*)
        }
    )*};
}

pub(super) use {forward, halves};
