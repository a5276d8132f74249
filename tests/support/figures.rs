//! Small things that benchmarks share.

/// A table that reads well on a terminal, and can be pasted into a page.
pub fn markdown(lines: &[Vec<String>]) -> String {
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).fold(3, usize::max);
    let widths: Vec<_> = (0..lines[0].len()).map(width).collect();
    let show = |line: &Vec<String>| {
        let cells =
            line.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| match column {
                0 => format!("| {cell:width$} "),
                _ => format!("| {cell:>width$} "),
            });
        cells.collect::<String>() + "|\n"
    };
    let rule = widths
        .iter()
        .enumerate()
        .map(|(column, width)| "-".repeat(width - 1) + if column == 0 { "-" } else { ":" });
    show(&lines[0]) + &show(&rule.collect()) + &lines[1..].iter().map(show).collect::<String>()
}

/// The milliseconds, in tens, for which a hypervisor has kept this machine's cores from running.
pub fn stolen() -> u64 {
    let counters = std::fs::read_to_string("/proc/stat").unwrap();
    10 * counters.split_whitespace().nth(8).unwrap().parse::<u64>().unwrap()
}

/// Draws numbers so that the nth comes 1/n as often as the first.
pub struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(count: usize) -> Self {
        let totals = (1..=count).scan(0.0, |total, rank| {
            *total += 1.0 / rank as f64;
            Some(*total)
        });
        Self(totals.collect())
    }

    pub fn draw(&self, rng: &mut fastrand::Rng) -> usize {
        let point = rng.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|total| *total < point)
    }
}
