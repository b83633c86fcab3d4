//! The features that one sequence uses. A few at a time reach deeper states than all at once.

use fastrand::Rng;

#[derive(Clone, Debug)]
pub struct Profile {
    pub io: bool,
    pub timers: bool,
    pub signals: bool,
    pub children: bool,
    pub inotify: bool,
    pub defer: bool,
    pub post: bool,
    pub prepare: bool,
    pub rate_limits: bool,
    /// Rate-limit windows end during the sequence.
    pub short_windows: bool,
    /// No two sources share a priority.
    pub distinct: bool,
    /// The sequence ends in `sd_event_loop`.
    pub runs_freely: bool,
    /// The number of calls, callbacks' included.
    pub length: usize,
}

impl Profile {
    pub fn new(rng: &mut Rng) -> Self {
        let mut percent = |chance| rng.u8(..100) < chance;
        // Children, inotify and short windows cost milliseconds, so they are rare.
        let short_windows = percent(4);
        let distinct = percent(35);
        let runs_freely = !short_windows && percent(30);
        Self {
            io: percent(75),
            timers: percent(70),
            signals: percent(35),
            children: percent(6),
            inotify: percent(3),
            defer: percent(55),
            post: percent(40),
            prepare: percent(30),
            // A free run does not show the iteration that a limit uses up, which ties depend on.
            rate_limits: short_windows || percent(30) && (distinct || !runs_freely),
            short_windows,
            distinct,
            runs_freely,
            length: rng.usize(30..200),
        }
    }
}
