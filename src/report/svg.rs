//! A picture of the ring.

use std::f64::consts::TAU;

use super::percent;
use crate::config;
use crate::placement::{Layout, Spread};
use crate::text::{count, xml};

/// More arcs than this are thinner than a pixel.
const MAX_ARCS: usize = 4000;
const MAX_LISTED: usize = 20;
const CENTRE_X: f64 = 260.0;
const CENTRE_Y: f64 = 270.0;
const RADIUS: f64 = 230.0;
const HOLE: f64 = 160.0;
/// The length of a bar at exactly the fair share.
const FAIR_BAR: f64 = 80.0;

/// Steps of the golden angle keep neighbours in the list far apart in hue.
fn colour(member: usize) -> String {
    let hue = (210.0 + member as f64 * 137.508) % 360.0;
    let lightness = [52, 42, 62][member / 5 % 3];
    format!("hsl({hue:.0},65%,{lightness}%)")
}

pub fn ring_picture(name: &str, pool: &config::Pool, layout: &Layout) -> String {
    let enabled = pool.enabled();
    let spread = Spread::of(layout, |member| enabled[member]);
    let centred = |offset: f64, size: u32, text: &str| {
        let y = CENTRE_Y + offset;
        let text = xml(text);
        format!(
            r#"<text x="{CENTRE_X}" y="{y}" font-size="{size}" text-anchor="middle">{text}</text>"#
        )
    };
    let members = count(layout.members().len(), "backend");
    let parts = [
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 980 540" width="980" height="540" font-family="sans-serif" font-size="14">"#.into(),
        r#"<rect width="980" height="540" fill="white"/>"#.into(),
        arcs(layout, &enabled),
        format!(r#"<circle cx="{CENTRE_X}" cy="{CENTRE_Y}" r="{HOLE}" fill="white"/>"#),
        centred(-25.0, 24, &shorten(name, 18)),
        centred(5.0, 14, &format!("{}, {members}", pool.algorithm)),
        centred(30.0, 14, &format!("deviation {}", percent(spread.deviation()))),
        centred(50.0, 14, &format!("peak-to-mean {:.2}", spread.peak_to_mean())),
        legend(layout, &spread),
        "</svg>\n".into(),
    ];
    parts.join("\n")
}

/// As wedges, whose middle is then covered: a thick stroke along a tiny arc is drawn askew.
fn arcs(layout: &Layout, enabled: &[bool]) -> String {
    let point = |turn: f64| {
        let (sine, cosine) = (turn * TAU).sin_cos();
        format!("{:.2} {:.2}", CENTRE_X + RADIUS * sine, CENTRE_Y - RADIUS * cosine)
    };
    let mut paths = vec![String::new(); enabled.len()];
    let mut at = 0.0;
    for (member, share) in Spread::arcs(layout, MAX_ARCS, |member| enabled[member]) {
        // In halves, since one arc cannot be a whole circle.
        let [from, middle, to] = [at, at + share / 2.0, at + share].map(point);
        let arc = format!("A{RADIUS} {RADIUS} 0 0 1");
        paths[member] += &format!("M{CENTRE_X} {CENTRE_Y}L{from}{arc} {middle}{arc} {to}Z");
        at += share;
    }
    let drawn =
        paths.iter().enumerate().filter(|(_, path)| !path.is_empty()).map(|(member, path)| {
            let colour = colour(member);
            let name = xml(&layout.members()[member].name);
            format!(r#"<path d="{path}" fill="{colour}"><title>{name}</title></path>"#)
        });
    drawn.collect::<Vec<_>>().join("\n")
}

/// The most loaded backends, each with a bar against its fair share.
fn legend(layout: &Layout, spread: &Spread) -> String {
    let ratio = |member: usize| spread.shares[member] / spread.fair[member].max(f64::MIN_POSITIVE);
    let mut order: Vec<usize> = (0..spread.shares.len()).collect();
    order.sort_by(|a, b| ratio(*b).total_cmp(&ratio(*a)));
    let listed = order.len().min(MAX_LISTED);
    let top = CENTRE_Y - 11.0 * listed as f64;

    let mut parts = Vec::new();
    for (line, &member) in order[..listed].iter().enumerate() {
        let y = top + 22.0 * line as f64;
        let colour = colour(member);
        let name = xml(&shorten(&layout.members()[member].name, 24));
        let share = percent(spread.shares[member]);
        let bar = (ratio(member) * FAIR_BAR).min(2.0 * FAIR_BAR);
        let text = y + 12.0;
        parts.push(format!(
            r#"<rect x="520" y="{y}" width="14" height="14" fill="{colour}"/><text x="542" y="{text}">{name}</text><text x="800" y="{text}" text-anchor="end">{share}</text><rect x="810" y="{y}" width="{bar:.1}" height="14" fill="{colour}"/>"#
        ));
    }
    let x = 810.0 + FAIR_BAR;
    let above = top - 12.0;
    let bottom = top + 22.0 * listed as f64;
    parts.push(format!(
        r#"<path d="M{x} {}V{bottom}" stroke="black" stroke-dasharray="3 3"/><text x="{x}" y="{above}" font-size="12" text-anchor="middle">fair share</text>"#,
        top - 6.0
    ));
    if order.len() > listed {
        let y = bottom + 14.0;
        let more = order.len() - listed;
        parts.push(format!(r#"<text x="542" y="{y}">and {more} more, less loaded</text>"#));
    }
    parts.join("\n")
}

fn shorten(name: &str, most: usize) -> String {
    match name.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.into(),
    }
}
