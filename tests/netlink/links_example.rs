//! `examples/links.rs`, compared with `ip`.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::namespace::{add_pairs, ip, ip_for_each, with_ip};
use crate::support::example;

/// Turns `7: a0@b0: <...> mtu 1500 ... state DOWN ...` into `7 a0 DOWN`.
fn links_by_ip() -> Vec<String> {
    let shorten = |line: &str| {
        let words: Vec<_> = line.split(' ').map(|word| word.trim_end_matches(':')).collect();
        let state = words.iter().skip_while(|&&word| word != "state").nth(1).unwrap();
        format!("{} {} {state}", words[0], words[1].split('@').next().unwrap())
    };
    ip("link").lines().map(shorten).collect()
}

#[test]
fn it_lists_the_same_interfaces_as_ip() {
    with_ip(|| {
        add_pairs(200);
        ip("link set lo up");
        let output = Command::new(example("links")).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        let listed: Vec<_> = str::from_utf8(&output.stdout).unwrap().lines().collect();
        assert!(listed.len() > 400);
        assert_eq!(BTreeSet::from_iter(listed), links_by_ip().iter().map(|it| &**it).collect());
    });
}

#[test]
fn its_monitor_follows_a_burst_of_changes_to_the_true_state() {
    with_ip(|| {
        let mut command = Command::new(example("links"));
        let mut monitor = command.arg("--monitor").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(monitor.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut known = BTreeSet::from([lines.next().unwrap()]);
        add_pairs(200);
        ip_for_each(5, |n| format!("link del a{n}\nlink set b1{n} name renamed{n}"));
        let truth = BTreeSet::from_iter(links_by_ip());
        while known != truth {
            let line = lines.next().unwrap();
            let index = &line[..=line.find(' ').unwrap()];
            known.retain(|old| !old.starts_with(index));
            known.extend(Some(line).filter(|line| !line.ends_with(" REMOVED")));
        }
        monitor.kill().unwrap();
        monitor.wait().unwrap();
    });
}

#[test]
fn it_refuses_an_unknown_argument() {
    let output = Command::new(example("links")).arg("--help").output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert_eq!(output.stderr, b"usage: links [--monitor]\n");
}
