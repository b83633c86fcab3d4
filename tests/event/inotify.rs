//! Sources that watch files.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use libc::{EINVAL, ENOENT, ENOTDIR, EOPNOTSUPP};
use sdev::Priority;
use sdev::event::{FileEvents, Inotify, Loop, Mode, RateLimit, Source};
use tempfile::{TempDir, tempdir};

use crate::fixtures::*;

const CREATE: FileEvents = FileEvents::CREATE;

struct Scene {
    event_loop: Loop,
    trace: Trace,
    directory: TempDir,
}

impl Scene {
    fn new() -> Self {
        Self { event_loop: new_loop(), trace: Trace::default(), directory: tempdir().unwrap() }
    }

    /// Leaves `word`, and the name of the entry or else what happened.
    fn watch_path(&self, path: &Path, events: FileEvents, word: &'static str) -> Source<Inotify> {
        let trace = self.trace.clone();
        let source =
            self.event_loop.add_inotify(path, events, move |_, event| match event.name() {
                Some(name) => trace.push(format!("{word}:{}", name.display())),
                None => trace.push(format!("{word}:{:?}", event.events())),
            });
        source.unwrap()
    }

    fn watch(&self, events: FileEvents, word: &'static str) -> Source<Inotify> {
        self.watch_path(self.directory.path(), events, word)
    }

    fn create(&self, name: &str) -> std::path::PathBuf {
        let path = self.directory.path().join(name);
        File::create(&path).unwrap();
        path
    }

    #[track_caller]
    fn heard(&self) -> String {
        assert_sleeps(&self.event_loop);
        self.trace.take()
    }
}

#[test]
fn events_come_in_order_with_their_names_however_long() {
    let (scene, long) = (Scene::new(), "n".repeat(255));
    let source = scene.watch(CREATE | FileEvents::DELETE, "a");
    assert_eq!((source.mode(), source.events()), (Mode::On, CREATE | FileEvents::DELETE));
    assert_eq!(source.path(), scene.directory.path().canonicalize().unwrap());
    assert_eq!(source.description().as_deref(), scene.directory.path().to_str());
    let first = scene.create("x");
    scene.create(&long);
    fs::remove_file(first).unwrap();
    assert_eq!(scene.heard(), format!("a:x a:{long} a:x"));
}

#[test]
fn a_file_is_watched_by_descriptor_and_a_rename_has_one_cookie() {
    let scene = Scene::new();
    let (trace, moves) = (scene.trace.clone(), FileEvents::MOVED_FROM | FileEvents::MOVED_TO);
    let opened = File::open(&scene.directory).unwrap();
    let source =
        scene.event_loop.add_inotify_fd(opened, moves, move |_, it| trace.push(it.cookie()));
    let _source = source.unwrap();
    fs::rename(scene.create("x"), scene.directory.path().join("y")).unwrap();
    let cookies = scene.heard();
    assert!(cookies.split_once(' ').is_some_and(|(from, to)| from == to && to != "0"));
}

#[test]
fn what_cannot_be_watched_is_refused() {
    let scene = Scene::new();
    let file = scene.create("x");
    let add =
        |path: &Path, events| errno(scene.event_loop.add_inotify(path, events, |_, _| Ok(())));
    assert_eq!(add(&file.with_file_name("missing"), CREATE), ENOENT);
    assert_eq!(add(&file, CREATE | FileEvents::ONLY_DIR), ENOTDIR);
    assert_eq!(add(&file, FileEvents::empty()), EINVAL);
    assert_eq!(add(&file, CREATE | FileEvents::from_bits(libc::IN_MASK_ADD)), EINVAL);
}

#[test]
fn a_link_is_followed_unless_told_not_to_and_a_deletion_ends_every_watch() {
    // Another test's child could hold the file open for a moment.
    crate::support::isolated(|| {
        let scene = Scene::new();
        let (target, link) = (scene.create("target"), scene.directory.path().join("link"));
        std::os::unix::fs::symlink(&target, &link).unwrap();
        let _own =
            scene.watch_path(&link, FileEvents::DELETE_SELF | FileEvents::DONT_FOLLOW, "link");
        let followed = scene.watch_path(&link, FileEvents::MODIFY, "target");
        assert_eq!(scene.heard(), "");
        fs::remove_file(link).unwrap();
        assert_eq!(scene.heard(), "link:{DELETE_SELF} link:{IGNORED}");
        fs::remove_file(target).unwrap();
        assert_eq!((scene.heard().as_str(), followed.mode()), ("target:{IGNORED}", Mode::On));
    });
}

#[test]
fn the_priority_changes_only_until_the_loop_has_run() {
    let scene = Scene::new();
    let _wide =
        at(1, scene.watch(FileEvents::ALL - FileEvents::OPEN - FileEvents::CLOSE_WRITE, "b"));
    let urgent = at(-1, scene.watch(CREATE, "a"));
    scene.create("x");
    assert_eq!(scene.heard(), "a:x b:x");
    assert_eq!(errno(urgent.set_priority(Priority::IDLE)), EOPNOTSUPP);
    urgent.set_priority(Priority::new(-1)).unwrap();
    scene.create("y");
    assert_eq!(scene.heard(), "a:y b:y");
}

#[test]
fn events_that_nobody_wants_are_dropped() {
    let scene = Scene::new();
    let off = scene.watch(CREATE, "off");
    off.set_mode(Mode::Off).unwrap();
    let once = scene.watch(CREATE | FileEvents::ONESHOT, "once");
    assert_eq!(once.mode(), Mode::Oneshot);
    let _moved = at(1, scene.watch(FileEvents::DELETE, "moved"));
    scene.create("x");
    fs::remove_file(scene.create("y")).unwrap();
    assert_eq!(scene.heard(), "once:x moved:y");
    off.set_mode(Mode::On).unwrap();
    scene.create("z");
    assert_eq!(scene.heard(), "off:z");
}

#[test]
fn turning_off_the_last_source_that_holds_an_event_does_not_replay_it() {
    let scene = Scene::new();
    let (old, _new) = (scene.watch(CREATE, "old"), scene.watch(CREATE, "new"));
    scene.create("x");
    scene.create("y");
    step(&scene.event_loop, 1);
    assert!(old.is_pending());
    old.set_mode(Mode::Off).unwrap();
    assert_eq!(scene.heard(), "new:x new:y");
}

#[test]
fn watches_on_one_inode_get_only_their_own_events_and_can_go_at_any_time() {
    let scene = Scene::new();
    let creations = scene.watch(CREATE, "create");
    let (slot, trace) = (Slot::default(), scene.trace.clone());
    let own = slot.clone();
    let deletions =
        scene.event_loop.add_inotify(&scene.directory, FileEvents::DELETE, move |_, it| {
            own.take();
            trace.push(format!("delete:{}", it.name().unwrap().display()))
        });
    slot.replace(Some(deletions.unwrap()));
    let files = ["x", "y", "z"].map(|name| scene.create(name));
    files.iter().for_each(|file| fs::remove_file(file).unwrap());
    step(&scene.event_loop, 1);
    learn(&scene.event_loop);
    drop(creations);
    scene.event_loop.dispatch().unwrap();
    run_until(&scene.event_loop, || slot.borrow().is_none());
    assert_eq!(scene.heard(), "create:x delete:x");

    let _again = scene.watch(CREATE, "again");
    scene.create("w");
    assert_eq!(scene.heard(), "again:w");
}

#[test]
fn a_limited_source_loses_no_event_and_lets_the_loop_sleep() {
    let scene = Scene::new();
    let source = scene.watch(CREATE, "a");
    source.set_rate_limit(Some(RateLimit { interval: HOUR, burst: 1 })).unwrap();
    (0..20).for_each(|name| drop(scene.create(&name.to_string())));
    assert_eq!(scene.heard(), "a:0");
    source.set_rate_limit(Some(RateLimit { interval: ms(2), burst: 3 })).unwrap();
    run_until(&scene.event_loop, || scene.trace.len() == 19);
    assert!(scene.heard().ends_with("a:18 a:19"));
}

#[test]
fn an_overflow_is_told_to_every_watch_and_they_go_on_working() {
    let scene = Scene::new();
    let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let limit: usize = limit.trim().parse().unwrap();
    let quiet_path = scene.create("quiet");
    let files = ["x", "y"].map(|name| File::create(scene.create(name)).unwrap());
    let elsewhere = tempdir().unwrap();
    let _busy = scene.watch(FileEvents::MODIFY, "busy");
    let _quiet = scene.watch_path(elsewhere.path(), CREATE, "quiet");
    // The kernel would merge equal events in a row.
    files.iter().cycle().take(limit + 1).for_each(|mut file| file.write_all(b"x").unwrap());
    run_until(&scene.event_loop, || scene.trace.len() == limit + 2);
    assert!(scene.heard().ends_with("quiet:{OVERFLOW} busy:{OVERFLOW}"));
    fs::write(elsewhere.path().join("new"), "").unwrap();
    File::options().append(true).open(quiet_path).unwrap().write_all(b"x").unwrap();
    assert_eq!(scene.heard(), "quiet:new busy:quiet");
}

#[test]
fn events_that_only_a_dropped_source_wanted_do_not_overflow_the_queue() {
    let scene = Scene::new();
    let files = ["a", "b"].map(|name| File::create(scene.create(name)).unwrap());
    let wide = scene.watch(CREATE | FileEvents::MODIFY, "wide");
    let _narrow = scene.watch(CREATE, "narrow");
    assert_eq!(scene.heard(), "");
    drop(wide);
    let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    // In turns, since the kernel merges an event with its like.
    for mut file in files.iter().cycle().take(limit.trim().parse::<usize>().unwrap() + 1) {
        file.write_all(b"x").unwrap();
    }
    scene.create("new");
    assert_eq!(scene.heard(), "narrow:new");
}

#[test]
fn narrowing_a_watch_leaves_alone_another_file_that_has_taken_its_path() {
    for is_watched in [false, true] {
        let scene = Scene::new();
        let (path, other) = (scene.create("file"), scene.create("other"));
        let moved = path.with_file_name("moved");
        let wide = scene.watch_path(&path, FileEvents::OPEN, "wide");
        let _narrow = scene.watch_path(&path, FileEvents::MODIFY, "narrow");
        let _other = is_watched.then(|| scene.watch_path(&other, FileEvents::CLOSE_WRITE, "other"));
        fs::rename(&path, &moved).and_then(|()| fs::rename(&other, &path)).unwrap();
        assert_eq!(scene.heard(), "");
        drop(wide);
        File::options().write(true).open(&moved).unwrap().write_all(b"x").unwrap();
        assert_eq!(scene.heard(), "narrow:{MODIFY}");
        fs::write(&path, "x").unwrap();
        assert_eq!(scene.heard(), if is_watched { "other:{CLOSE_WRITE}" } else { "" });
    }
}
