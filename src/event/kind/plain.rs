//! The sources that need nothing from the kernel: defer, post and exit.

use std::io;

use crate::event::header::Class;
use crate::event::node::Behaviour;
use crate::event::{Limitable, Loop, Mode, Ordinary, Source};

/// The kind of source that [`Loop::add_defer`] makes. See there for an example.
#[derive(Debug)]
pub struct Defer(());

/// The kind of source that [`Loop::add_post`] makes. See there for an example.
#[derive(Debug)]
pub struct Post(());

/// The kind of source that [`Loop::add_exit`] makes. See there for an example.
#[derive(Debug)]
pub struct Exit(());

impl Ordinary for Defer {}
impl Limitable for Defer {}
impl Ordinary for Post {}

impl Behaviour for Defer {
    fn name(&self) -> &'static str {
        "defer"
    }
}

impl Behaviour for Post {
    fn name(&self) -> &'static str {
        "post"
    }
}

impl Behaviour for Exit {
    fn name(&self) -> &'static str {
        "exit"
    }
}

impl Loop {
    /// Calls back as soon as its priority allows. The source starts [`Oneshot`](Mode::Oneshot);
    /// while it is [`On`](Mode::On) the loop never sleeps, and it takes turns with its equals. Each
    /// time it has run, it goes behind all that its callback made ready.
    ///
    /// ```
    /// let event_loop = sdev::event::Loop::new()?;
    /// let _source = event_loop.add_defer(|source| source.event_loop()?.exit(1))?;
    /// assert_eq!(event_loop.run_to_exit()?, 1);
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Only [the common ones](crate::event#errors).
    #[doc(alias = "sd_event_add_defer")]
    #[track_caller]
    pub fn add_defer(
        &self,
        callback: impl FnMut(&Source<Defer>) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Defer>> {
        self.add(Defer(()), Class::Defer, Mode::Oneshot, callback)
    }

    /// Calls back after any source of another kind, or any task, has run. The source starts
    /// [`On`](Mode::On). To run just before the loop sleeps, give it the largest priority.
    ///
    /// ```
    /// let event_loop = sdev::event::Loop::new()?;
    /// let _work = event_loop.add_defer(|_| Ok(()))?;
    /// let _afterwards = event_loop.add_post(|source| source.event_loop()?.exit(2))?;
    /// assert_eq!(event_loop.run_to_exit()?, 2);
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Only [the common ones](crate::event#errors).
    #[doc(alias = "sd_event_add_post")]
    #[track_caller]
    pub fn add_post(
        &self,
        callback: impl FnMut(&Source<Post>) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Post>> {
        self.add(Post(()), Class::Post, Mode::On, callback)
    }

    /// Calls back when the loop exits, in order of priority. The source starts
    /// [`Oneshot`](Mode::Oneshot); one that is left [`On`](Mode::On) runs for ever.
    ///
    /// ```
    /// let event_loop = sdev::event::Loop::new()?;
    /// let _source = event_loop.add_exit(|source| source.event_loop()?.exit(3))?;
    /// event_loop.exit(0)?;
    /// assert_eq!(event_loop.run_to_exit()?, 3);
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Only [the common ones](crate::event#errors).
    #[doc(alias = "sd_event_add_exit")]
    #[track_caller]
    pub fn add_exit(
        &self,
        callback: impl FnMut(&Source<Exit>) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Exit>> {
        self.add(Exit(()), Class::Exit, Mode::Oneshot, callback)
    }
}
