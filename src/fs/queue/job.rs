//! What the pool's thread does with a queue. All of it may block.

use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::mem;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};

use super::{Call, Queue, Request, Step, Unwritten};
use crate::fs::descriptor::Descriptor;
use crate::fs::sys::Destination;
use crate::fs::unfinished::Writer;
use crate::fs::{blocking, reply};

impl Queue {
    pub(super) fn take_steps(&self) {
        self.state().jobs_started += 1;
        let mut next = self.next_step();
        while let Some(step) = next {
            let call = match step {
                Step::Write { to, bytes, _guard } => {
                    self.write(&to, bytes);
                    None
                }
                Step::Call(mut call) => {
                    call.run(Ok(self));
                    Some(call)
                }
            };
            next = self.next_step();
            call.into_iter().for_each(Call::answer);
        }
    }

    fn next_step(&self) -> Option<Step> {
        let mut state = self.state();
        let step = state.steps.pop_front();
        match &step {
            Some(Step::Write { bytes, .. }) => state.queued -= bytes.len(),
            Some(Step::Call(_)) => {}
            None => (state.job, state.listing) = (None, None),
        }
        step
    }

    fn write(&self, to: &Descriptor, mut bytes: Vec<u8>) {
        if let Some(unwritten) = &mut self.state().unwritten {
            return unwritten.bytes.append(&mut bytes);
        }
        let mut rest = &bytes[..];
        let result = self.rewind(to).and_then(|()| blocking::write_all(&to.file, &mut rest));
        let mut state = self.state();
        if let Err(cause) = result {
            state.keep(rest, &cause);
        }
        bytes.clear();
        state.free_buffer = bytes;
    }

    /// Reads up to `length` bytes for [`take_unread`](Self::take_unread). Gives 0 at the end.
    pub(in crate::fs) fn read(&self, from: &Descriptor, length: usize) -> io::Result<usize> {
        self.write_again(from)?;
        let mut bytes = match &mut self.state().unread {
            unread if unread.is_empty() => Vec::from(mem::take(unread)),
            unread => return Ok(unread.len()),
        };
        if from.examine()?.is_blocking_device {
            blocking::check_readable(&from.file)?;
        }
        bytes.try_reserve_exact(length)?;
        let count = blocking::retry(|| bytes.read_from(from.file.as_fd(), length, 0));
        self.state().unread = bytes.into();
        count.map_err(blocking::refuse_to_wait)
    }

    /// Makes the kernel's position the one that callers see.
    pub(in crate::fs) fn settle(&self, descriptor: &Descriptor) -> io::Result<()> {
        self.rewind(descriptor)?;
        self.write_again(descriptor)
    }

    fn rewind(&self, descriptor: &Descriptor) -> io::Result<()> {
        let unread = match &mut self.state().unread {
            unread if unread.is_empty() => return Ok(()),
            unread => mem::take(unread),
        };
        let Err(error) = (&descriptor.file).seek(SeekFrom::Current(-(unread.len() as i64))) else {
            return Ok(());
        };
        self.state().unread = unread;
        // A device without a position keeps its bytes for the next read.
        if error.kind() == ErrorKind::NotSeekable { Ok(()) } else { Err(error) }
    }

    /// Succeeds only if every byte that was accepted is in the file.
    pub(in crate::fs) fn write_again(&self, to: &Descriptor) -> io::Result<()> {
        // The entry stays, so that no more is accepted in the meantime.
        let Some(bytes) = self.state().unwritten.as_mut().map(|it| mem::take(&mut it.bytes)) else {
            return Ok(());
        };
        let mut rest = &bytes[..];
        let result = self.rewind(to).and_then(|()| blocking::write_all(&to.file, &mut rest));
        self.state().unwritten = result.as_ref().err().map(|cause| Unwritten {
            bytes: rest.into(),
            cause: cause.to_string(),
            is_reported: true,
        });
        result
    }

    pub(in crate::fs) fn sync(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if let Some(errno) = self.state().lost_in_sync {
            return Err(io::Error::from_raw_os_error(errno));
        }
        sync().inspect_err(|error| {
            let is_loss = |errno: &i32| [libc::EIO, libc::ENOSPC, libc::EDQUOT].contains(errno);
            self.state().lost_in_sync = error.raw_os_error().filter(is_loss);
        })
    }
}

impl Writer for Queue {
    fn wait(self: Arc<Self>) {
        let (done, is_done) = mpsc::channel::<()>();
        let (sender, _) = reply::channel();
        let work = move |_: io::Result<&Self>| {
            drop(done);
            Ok(())
        };
        let mut state = self.state();
        // A new job could be stuck behind the caller, and without a job there is nothing to wait for.
        if state.job.is_some() {
            let request = Request { work: Some(work), result: None, sender };
            state.steps.push_back(Step::Call(Box::new(request)));
            drop(state);
            is_done.iter().for_each(drop);
        }
    }
}
