//! One SVG chart of sdev's ratios to its peers.

use std::fmt::Write;

use workloads::median;

use crate::catalogue::{Metric, Unit};
use crate::markdown::ratio;
use crate::rounds::Heat;
use crate::target::Bound;

const WIDTH: f64 = 900.0;
const ROW: f64 = 20.0;
const TOP: f64 = 70.0;
/// Where the scale begins and ends. It is logarithmic, and a ratio beyond it is drawn at its end.
const LEFT: f64 = 400.0;
const RIGHT: f64 = 770.0;
const TICKS: [(f64, &str); 7] = [
    (0.0625, "1/16"),
    (0.125, "1/8"),
    (0.25, "1/4"),
    (0.5, "1/2"),
    (1.0, "1"),
    (2.0, "2"),
    (4.0, "4"),
];

const STYLE: &str = "text{font:12px sans-serif;fill:#222}.met{fill:#2b7bba}.missed{fill:#d9730d}\
                     line{stroke:#ddd}.level,.target{stroke:#222}.target{stroke-width:2}";

pub struct Bar {
    title: &'static str,
    peer: &'static str,
    ratio: f64,
    target: f64,
    met: bool,
}

pub fn bars(results: &[Vec<Heat>]) -> Vec<Bar> {
    let heats = results.iter().flatten();
    heats.flat_map(|heat| heat.contest.metrics.iter().filter_map(|it| bar(heat, it))).collect()
}

/// A rate is turned into its cost, so that lower is better in every bar. Counts get none.
fn bar(heat: &Heat, metric: &Metric) -> Option<Bar> {
    let target = metric.target?;
    let verdict = target.judge(heat, metric.key)?;
    let (peer, ratios) = verdict.ratios?;
    let (ratio, target) = match (target.bound, metric.unit) {
        (Bound::AtLeast(bound), _) => (median(&ratios).recip(), bound.recip()),
        (_, Unit::Number) => return None,
        (Bound::AtMost(bound) | Bound::Below(bound), _) => (median(&ratios), bound),
    };
    Some(Bar { title: metric.title, peer: peer.name(), ratio, target, met: verdict.met })
}

pub fn draw(bars: &[Bar]) -> String {
    let (bottom, level) = (TOP + ROW * bars.len() as f64, position(1.0));
    let height = bottom + 10.0;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" role="img">
<title>What sdev costs, as a ratio to its peers</title>
<style>{STYLE}</style>
<rect width="100%" height="100%" fill="#fff"/>
<text x="10" y="20" style="font-weight:bold">What sdev costs, as a ratio to the peer named. Left of 1 is better.</text>
<text x="10" y="38">A black mark is the target. A blue bar meets it, and an orange bar misses it.</text>
"##
    );
    let mut add = |element: String| writeln!(svg, "{element}").expect("a string takes any text");
    for (value, label) in TICKS {
        let (x, y, class) =
            (position(value), TOP - 8.0, if value == 1.0 { "level" } else { "grid" });
        add(format!(r#"<line class="{class}" x1="{x}" x2="{x}" y1="{TOP}" y2="{bottom}"/>"#));
        add(format!(r#"<text x="{x}" y="{y}" text-anchor="middle">{label}</text>"#));
    }
    for (index, bar) in bars.iter().enumerate() {
        let top = TOP + ROW * index as f64;
        let (end, mark, text) = (position(bar.ratio), position(bar.target), top + 14.0);
        let (x, y, width) = (end.min(level), top + 4.0, (end - level).abs().max(1.0));
        let (class, note) = if bar.met { ("met", "") } else { ("missed", " !") };
        let title = bar.title.replace('&', "&amp;").replace('<', "&lt;");
        let (before, after, figure) = (LEFT - 10.0, RIGHT + 10.0, ratio(bar.ratio));
        let (y1, y2, peer) = (top + 2.0, top + 18.0, bar.peer);
        add(format!(r#"<text x="{before}" y="{text}" text-anchor="end">{title}</text>"#));
        add(format!(r#"<rect class="{class}" x="{x}" y="{y}" width="{width}" height="12"/>"#));
        add(format!(r#"<line class="target" x1="{mark}" x2="{mark}" y1="{y1}" y2="{y2}"/>"#));
        add(format!(r#"<text x="{after}" y="{text}">{figure} × {peer}{note}</text>"#));
    }
    svg + "</svg>\n"
}

fn position(ratio: f64) -> f64 {
    let (least, most) = (TICKS[0].0, TICKS[TICKS.len() - 1].0);
    let share = (ratio.clamp(least, most) / least).ln() / (most / least).ln();
    (LEFT + share * (RIGHT - LEFT)).round()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue;
    use crate::contestant::Contestant::{Sdev, Tokio};
    use crate::rounds::Entry;

    #[test]
    fn a_higher_rate_is_drawn_as_a_win_and_a_higher_latency_as_a_loss() {
        let contests = catalogue::all();
        let contest = contests.iter().find(|contest| contest.name == "http").unwrap();
        let entry = |contestant, value| Entry {
            contestant,
            rounds: Ok(vec![[("rate".into(), value), ("p99".into(), value)].into()]),
        };
        let entries = vec![entry(Sdev, 2.0), entry(Tokio, 1.0)];
        let svg = draw(&bars(&[vec![Heat { contest, size: 1, entries }]]));
        assert!(svg.contains(&format!(r#"class="met" x="{}""#, position(0.5))), "{svg}");
        assert!(svg.contains(&format!(r#"class="missed" x="{}""#, position(1.0))), "{svg}");
        assert!(svg.contains("0.50 × tokio<") && svg.contains("2.00 × tokio !"), "{svg}");
    }

    #[test]
    fn a_ratio_beyond_the_scale_is_drawn_at_its_end() {
        assert_eq!([0.0, 0.001, 35.0, f64::INFINITY].map(position), [LEFT, LEFT, RIGHT, RIGHT]);
    }
}
