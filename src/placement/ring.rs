//! The consistent-hash ring. One ring serves every layout: a layout is a label rule and a hash.

use std::io::Write;

use super::{Algorithm, Member, hash};

/// What sets one system's ring apart from another's.
#[derive(Clone, Copy)]
pub struct Style {
    label: PointFormat,
    hash: fn(&[u8]) -> u32,
    /// Who owns a point that two members share.
    smallest_name_wins: bool,
}

/// How a member's points follow from its name.
#[derive(Clone, Copy)]
enum PointFormat {
    /// The hash of the name, this separator and an index.
    Indexed(&'static str),
    /// The same label, but its MD5 digest gives four points.
    Digest(&'static str),
    /// The hash of the host, the port and the previous point.
    Chained,
}

impl Algorithm {
    /// Whether it has points, and so takes `virtual_nodes`.
    pub fn is_ring(self) -> bool {
        Style::of(self).is_some()
    }
}

impl Style {
    pub fn of(algorithm: Algorithm) -> Option<Self> {
        let style = |label, hash| Self { label, hash, smallest_name_wins: false };
        Some(match algorithm {
            Algorithm::Ketama => style(PointFormat::Digest("-"), hash::ketama),
            Algorithm::Dubbo => style(PointFormat::Digest(""), hash::ketama),
            Algorithm::Nginx => style(PointFormat::Chained, crc32fast::hash),
            Algorithm::Fnv => style(PointFormat::Indexed("&&VN"), hash::fnv),
            Algorithm::Murmur => style(PointFormat::Indexed("&&"), hash::murmur),
            Algorithm::Crc16 => style(PointFormat::Indexed("&&"), hash::crc16),
            Algorithm::Jdk => style(PointFormat::Indexed("&&"), hash::jdk),
            Algorithm::Md5Fold => {
                Self { smallest_name_wins: true, ..style(PointFormat::Indexed(""), hash::md5_fold) }
            }
            _ => return None,
        })
    }

    fn points(self, name: &str, count: usize, mut emit: impl FnMut(u32)) {
        match self.label {
            PointFormat::Indexed(separator) => {
                indexed(name, separator, count, |label| emit((self.hash)(label)));
            }
            // Whole digests only, as in the originals; they have no rule for under four points.
            PointFormat::Digest(separator) => {
                indexed(name, separator, (count / 4).max(1), |label| {
                    for point in hash::md5_words(label).into_iter().take(count) {
                        emit(point);
                    }
                })
            }
            PointFormat::Chained => {
                let (host, port) = host_and_port(name);
                let mut label = [host.as_bytes(), &[0], port.as_bytes(), &[0; 4]].concat();
                let previous = label.len() - 4;
                for _ in 0..count {
                    let point = (self.hash)(&label);
                    label[previous..].copy_from_slice(&point.to_le_bytes());
                    emit(point);
                }
            }
        }
    }
}

fn indexed(name: &str, separator: &str, count: usize, mut emit: impl FnMut(&[u8])) {
    let mut label = [name.as_bytes(), separator.as_bytes()].concat();
    let stem = label.len();
    for index in 0..count {
        label.truncate(stem);
        write!(label, "{index}").expect("a vector takes any write");
        emit(&label);
    }
}

/// Splits a server's name as nginx does.
fn host_and_port(name: &str) -> (&str, &str) {
    if let Some(path) = name.strip_prefix("unix:") {
        return (path, "");
    }
    name.rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
        .unwrap_or((name, ""))
}

#[derive(Clone, Copy)]
struct Point {
    value: u32,
    owner: u32,
}

/// Neighbouring hashes that go to one member.
struct Run {
    owner: usize,
    length: i64,
}

pub struct Ring {
    hash: fn(&[u8]) -> u32,
    /// Ascending. The loser of a shared point stays behind the winner, so that stepping over a
    /// member is the same as building the ring without it.
    points: Box<[Point]>,
    /// For each value of `hash >> shift`, its first point. It is small enough to stay in the
    /// cache, and leaves a cache line or two of points to search.
    index: Box<[u32]>,
    shift: u32,
}

impl Ring {
    pub fn new(style: Style, members: &[Member], virtual_nodes: u32) -> Self {
        let points = sorted_points(style, members, virtual_nodes);
        let highest = points.last().map_or(0, |point| point.value);
        let index_bits = (points.len() / 8).max(2).ilog2();
        let shift = (u32::BITS - highest.leading_zeros()).saturating_sub(index_bits);
        let mut index = vec![0; (highest >> shift) as usize + 2];
        for point in &points {
            index[(point.value >> shift) as usize + 1] += 1;
        }
        for bucket in 1..index.len() {
            index[bucket] += index[bucket - 1];
        }
        Self { hash: style.hash, points, index: index.into(), shift }
    }

    /// The position of the first point at or after the key's hash, wrapping around.
    #[inline]
    pub fn locate(&self, key: &[u8]) -> usize {
        let hash = (self.hash)(key);
        let bucket = (hash >> self.shift) as usize;
        let Some(&[from, to]) = self.index.get(bucket..bucket + 2) else {
            return 0;
        };
        let near = &self.points[from as usize..to as usize];
        let is_before = |point: &Point| point.value < hash;
        // Counting loads its lines at once, where a search would wait for each in turn.
        let skipped = match near.len() {
            ..=32 => near.iter().filter(|point| is_before(point)).count(),
            _ => near.partition_point(is_before),
        };
        let at = from as usize + skipped;
        if at < self.points.len() { at } else { 0 }
    }

    /// The owner of every point, once around from position `at`.
    #[inline]
    pub fn walk(&self, at: usize) -> impl Iterator<Item = usize> {
        let (before, after) = self.points.split_at(at);
        after.iter().chain(before).map(|point| point.owner as usize)
    }

    /// The hashes in order, as runs of one usable owner, each with its share of them all. Only
    /// the last run can have the owner of the one that follows it.
    pub fn runs(
        &self,
        algorithm: Algorithm,
        usable: impl Fn(usize) -> bool,
        mut visit: impl FnMut(usize, f64),
    ) {
        let space: i64 = match algorithm {
            Algorithm::Fnv => 1 << 31,
            Algorithm::Crc16 => 1 << 14,
            Algorithm::Md5Fold => 188_833,
            _ => 1 << 32,
        };
        let mut previous = self.points.last().map_or(0, |last| i64::from(last.value)) - space;
        let mut emit = |run: Run| visit(run.owner, run.length as f64 / space as f64);
        let mut first_owner = None;
        let mut current: Option<Run> = None;
        // The hashes since the last usable point, which go to the next one.
        let mut unowned = 0;
        for point in &self.points {
            unowned += i64::from(point.value) - previous;
            previous = point.value.into();
            let owner = point.owner as usize;
            if !usable(owner) {
                continue;
            }
            first_owner = first_owner.or(Some(owner));
            let mut run = current.unwrap_or(Run { owner, length: 0 });
            if run.owner != owner {
                emit(run);
                run = Run { owner, length: 0 };
            }
            run.length += unowned;
            unowned = 0;
            current = Some(run);
        }

        // What lies past the last usable point wraps around to the first.
        let Some(last) = current else { return };
        let Some(first_owner) = first_owner else { return };
        if last.owner == first_owner {
            emit(Run { length: last.length + unowned, ..last });
        } else {
            emit(last);
            emit(Run { owner: first_owner, length: unowned });
        }
    }

    pub fn points(&self) -> usize {
        self.points.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.points) + size_of_val(&*self.index)
    }
}

/// Every member's points by value, and those of one value with the winner first.
fn sorted_points(style: Style, members: &[Member], virtual_nodes: u32) -> Box<[Point]> {
    let mut by_rank: Vec<usize> = (0..members.len()).collect();
    by_rank.sort_by_key(|&member| &members[member].name);
    if !style.smallest_name_wins {
        by_rank.reverse();
    }

    // A value above a rank sorts as one integer, which is several times faster than a pair.
    let count = |member: &Member| member.weight as usize * virtual_nodes as usize;
    let mut ranked = Vec::with_capacity(members.iter().map(count).sum());
    for (rank, member) in by_rank.iter().map(|&member| &members[member]).enumerate() {
        style.points(&member.name, count(member), |value| {
            ranked.push(u64::from(value) << 32 | rank as u64);
        });
    }
    ranked.sort_unstable();
    let point = |ranked: u64| {
        let rank = ranked as u32 as usize;
        Point { value: (ranked >> 32) as u32, owner: by_rank[rank] as u32 }
    };
    ranked.into_iter().map(point).collect()
}
