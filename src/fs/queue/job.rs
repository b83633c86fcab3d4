//! What the pool's thread does with a queue. All of it may block.

use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::mem;
use std::os::fd::AsFd;
use std::sync::{Arc, MutexGuard, OnceLock, PoisonError};

use super::{Call, Queue, Request, State, Step, Taker, Unwritten};
use crate::fs::descriptor::Descriptor;
use crate::fs::sys::Destination;
use crate::fs::unfinished::Writer;
use crate::fs::{blocking, reply};

impl Queue {
    pub(super) fn take_steps(&self, free_thread: &mut dyn FnMut()) {
        let mut state = self.state_without_stand_in();
        state.taker = Taker::Job;
        let mut next = state.next_step();
        drop(state);
        while let Some(step) = next {
            let call = self.take(step);
            next = self.state().next_step();
            if next.is_none() {
                free_thread();
            }
            call.into_iter().for_each(Call::answer);
        }
    }

    /// Takes the steps up to the last write, and leaves the rest to the job.
    fn stand_in(&self, mut state: MutexGuard<'_, State>) {
        let last_write = state.steps.iter().rposition(|step| matches!(step, Step::Write { .. }));
        let Some(last_write) = last_write else { return };
        state.taker = Taker::StandIn;
        drop(state);
        for _ in 0..=last_write {
            let step = self.state().pop_step();
            step.and_then(|step| self.take(step)).into_iter().for_each(Call::answer);
        }
        self.state().taker = Taker::Nobody;
        self.stand_in_gone.notify_all();
    }

    fn state_without_stand_in(&self) -> MutexGuard<'_, State> {
        let waited = self.stand_in_gone.wait_while(self.state(), |it| it.taker == Taker::StandIn);
        waited.unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives the call that is still to be answered.
    fn take(&self, step: Step) -> Option<Box<dyn Call>> {
        match step {
            Step::Write { to, bytes, _guard } => {
                self.write(&to, bytes);
                None
            }
            Step::Call(mut call) => {
                call.run(Ok(self));
                Some(call)
            }
        }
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
        if from.examine()?.is_device {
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

impl State {
    fn pop_step(&mut self) -> Option<Step> {
        let step = self.steps.pop_front();
        if let Some(Step::Write { bytes, .. }) = &step {
            self.queued -= bytes.len();
        }
        step
    }

    /// Ends the job if there is no step.
    fn next_step(&mut self) -> Option<Step> {
        let step = self.pop_step();
        if step.is_none() {
            (self.job, self.taker, self.listing) = (None, Taker::Nobody, None);
        }
        step
    }
}

impl Writer for Queue {
    fn wait(self: Arc<Self>) {
        let mut state = self.state_without_stand_in();
        if state.taker == Taker::Nobody {
            // Waiting for a job that has not started would hang if every thread of the pool did so.
            return self.stand_in(state);
        }
        let is_done = Arc::new(OnceLock::new());
        let done = Arc::clone(&is_done);
        let work = move |_: io::Result<&Self>| {
            done.get_or_init(|| ());
            Ok(())
        };
        let request = Request { work: Some(work), result: None, sender: reply::channel().0 };
        state.steps.push_back(Step::Call(Box::new(request)));
        drop(state);
        is_done.wait();
    }
}
