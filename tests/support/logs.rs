//! Captures what is written through the `log` crate.

use std::sync::{Mutex, Once};
use std::thread::{self, ThreadId};

use log::{Level, LevelFilter, Log, Metadata, Record};

static RECORDS: Mutex<Vec<(ThreadId, Level, String)>> = Mutex::new(Vec::new());

struct Recorder;

impl Log for Recorder {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let text = record.args().to_string();
        let entry = (thread::current().id(), record.level(), text);
        RECORDS.lock().unwrap().push(entry);
    }

    fn flush(&self) {}
}

/// The records of one thread, so that tests that run side by side do not see each other's.
pub struct Logs {
    thread: ThreadId,
    start: usize,
}

/// Captures what the calling thread logs from now on.
pub fn capture_logs() -> Logs {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        log::set_logger(&Recorder).unwrap();
        log::set_max_level(LevelFilter::Trace);
    });
    Logs { thread: thread::current().id(), start: RECORDS.lock().unwrap().len() }
}

impl Logs {
    /// The level and text of each record so far.
    pub fn records(&self) -> Vec<(Level, String)> {
        RECORDS.lock().unwrap()[self.start..]
            .iter()
            .filter(|(thread, ..)| *thread == self.thread)
            .map(|(_, level, text)| (*level, text.clone()))
            .collect()
    }

    /// The text of each record so far that contains `text`.
    pub fn containing(&self, text: &str) -> Vec<String> {
        let lines = self.records().into_iter().map(|(_, line)| line);
        lines.filter(|line| line.contains(text)).collect()
    }

    /// Whether any record so far contains `text`.
    pub fn contains(&self, text: &str) -> bool {
        self.records().iter().any(|(_, line)| line.contains(text))
    }
}
