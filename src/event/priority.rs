//! The one order of urgency that sources and tasks share.

use std::fmt;

/// How urgent a task or a source is. Smaller runs first, and starves whatever is larger.
///
/// ```
/// use sdev::Priority;
///
/// assert!(Priority::IMPORTANT < Priority::new(-1));
/// assert_eq!(Priority::default(), Priority::NORMAL);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Priority(i64);

impl Priority {
    /// -100
    pub const IMPORTANT: Self = Self(-100);
    /// 0, the default.
    pub const NORMAL: Self = Self(0);
    /// 100
    pub const IDLE: Self = Self(100);

    pub(crate) const FIRST: Self = Self(i64::MIN);
    pub(crate) const LAST: Self = Self(i64::MAX);

    /// Any value is a priority.
    pub const fn new(value: i64) -> Self {
        Self(value)
    }

    /// The value.
    pub const fn get(self) -> i64 {
        self.0
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
