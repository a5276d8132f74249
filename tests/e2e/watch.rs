//! Every way of saving the file applies it.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::time::Duration;

use crate::support::*;

fn yaml(front: SocketAddr, backends: &[Backend]) -> String {
    format!(
        "watch: true\nlisteners:\n  app: {{listen: {front}, pool: app}}\npools:\n  app:\n    backends:\n"
    ) + &backends
        .iter()
        .map(|backend| format!("      - {}\n", backend.entry("")))
        .collect::<String>()
}

/// Saves a different file several times, and sees each one served.
fn every_save_applies(prepare: impl Fn(&Site, &str), save: impl Fn(&Site, &str, usize)) {
    let (backends, front) = (backends::<4>(), free_address());
    let site = Site::new(yaml(front, &backends[..1]));
    prepare(&site, &yaml(front, &backends[..1]));
    let ringway = Ringway::start_with(site, |_| {});
    for round in 1..backends.len() {
        save(&ringway, &yaml(front, &backends[round..=round]), round);
        wait_for("the save to apply", || connect(front).line() == backends[round].name);
    }
    // Reading the file must not set off another reload.
    assert_eq!(ringway.get("/generation"), backends.len());
}

#[test]
fn saved_in_place() {
    every_save_applies(|_, _| {}, |site, yaml, _| fs::write(site.file(), yaml).unwrap());
}

#[test]
fn saved_by_rename() {
    every_save_applies(
        |_, _| {},
        |site, yaml, _| {
            fs::write(site.path("new"), yaml).unwrap();
            fs::rename(site.path("new"), site.file()).unwrap();
        },
    );
}

#[test]
fn saved_by_delete_and_create() {
    every_save_applies(
        |_, _| {},
        |site, yaml, _| {
            fs::remove_file(site.file()).unwrap();
            fs::write(site.file(), yaml).unwrap();
        },
    );
}

#[test]
fn saved_by_swapping_a_linked_folder_as_kubernetes_does() {
    let publish = |site: &Site, yaml: &str, round: usize| {
        let folder = format!("..version{round}");
        fs::create_dir(site.path(&folder)).unwrap();
        fs::write(site.path(&folder).join("balancer.yaml"), yaml).unwrap();
        symlink(&folder, site.path("..next")).unwrap();
        fs::rename(site.path("..next"), site.path("..data")).unwrap();
        fs::remove_dir_all(site.path(&format!("..version{}", round.wrapping_sub(1)))).ok();
    };
    let prepare = |site: &Site, yaml: &str| {
        publish(site, yaml, 0);
        fs::remove_file(site.file()).unwrap();
        symlink("..data/balancer.yaml", site.file()).unwrap();
    };
    every_save_applies(prepare, publish);
}

#[test]
fn saved_behind_a_link_into_another_folder() {
    let save = |site: &Site, yaml: &str, _| fs::write(site.path("real/file.yaml"), yaml).unwrap();
    let prepare = |site: &Site, _: &str| {
        fs::create_dir(site.path("real")).unwrap();
        fs::rename(site.file(), site.path("real/file.yaml")).unwrap();
        symlink(site.path("real/file.yaml"), site.file()).unwrap();
    };
    every_save_applies(prepare, save);
}

#[test]
fn only_whole_files_apply() {
    let (backends, front) = (backends::<3>(), free_address());
    let ringway = Ringway::start_with(Site::new(yaml(front, &backends[..1])), |_| {});
    let (half, whole) = (yaml(front, &backends[1..2]), yaml(front, &backends[1..]));

    let mut writer = File::create(ringway.file()).unwrap();
    writer.write_all(half.as_bytes()).unwrap();
    ringway.wait_for_log("applied when its writer closes it");
    assert_eq!(ringway.get("/generation"), 1);
    writer.write_all(&whole.as_bytes()[half.len()..]).unwrap();
    drop(writer);
    ringway.wait_for_backend("c", "state", "up");

    fs::write(ringway.file(), "").unwrap();
    ringway.wait_for_log("the file is empty");
    fs::remove_file(ringway.file()).unwrap();
    ringway.wait_for_log("cannot read balancer.yaml");
    assert_eq!((ringway.get("/generation"), connect(front).line().len()), (2.into(), 1));

    fs::write(ringway.file(), whole).unwrap();
    ringway.wait_until("/last_reload/ok", true);
}

#[test]
fn with_watch_off_a_save_waits_for_a_reload() {
    let [a, b] = backends();
    let (ringway, front) = Ringway::front("", &[a.entry("")], "");
    ringway.write(&(one_pool(front, "", &[b.entry("")], "") + "watch: true\n"));
    // Longer than the watcher's polling, had there been one.
    std::thread::sleep(Duration::from_millis(1500));
    assert_eq!(connect(front).line(), "a");

    ringway.run("reload").ok();
    ringway.write(&(one_pool(front, "", &[a.entry("")], "") + "watch: true\n"));
    ringway.wait_until("/generation", 3);
}

#[test]
fn saved_and_then_given_a_time() {
    use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, utimensat};
    let ([first, a, b], front) = (backends(), free_address());
    let ringway = Ringway::start_with(Site::new(yaml(front, &[first])), |_| {});
    for backend in [a, b] {
        ringway.process().while_stopped(|| {
            fs::write(ringway.file(), yaml(front, std::slice::from_ref(&backend))).unwrap();
            let [last_access, last_modification] =
                [UTIME_OMIT, 0].map(|tv_nsec| Timespec { tv_sec: 1, tv_nsec });
            let times = Timestamps { last_access, last_modification };
            utimensat(CWD, ringway.file(), &times, AtFlags::empty()).unwrap();
        });
        ringway.wait_for_backend(&backend.name, "state", "up");
    }
}
