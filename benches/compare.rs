//! Measures contenders in turn, and holds their medians against a target.

use crate::measure::{Run, percentile, report};

/// The sizes of payload that are reported. Targets apply to the first.
pub const SIZES: [usize; 3] = [200, 2 << 10, 64 << 10];

pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

impl Run {
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        let only = std::env::var("SIZE").ok().map(|size| size.parse::<usize>().unwrap());
        SIZES.into_iter().filter(move |size| only.is_none_or(|only| only == *size))
    }

    /// So many messages of the smallest size, and fewer of larger ones.
    pub fn count(&self, small: usize, size: usize) -> usize {
        self.size(small * (SIZES[0] + 400) / (size + 400), 20)
    }

    /// The median of each figure. A round measures all contenders, so that a slow spell of
    /// the machine falls on them alike.
    pub fn medians<const N: usize>(&self, mut round: impl FnMut() -> [f64; N]) -> [f64; N] {
        let repeats = std::env::var("REPEATS").map_or(5, |count| count.parse().unwrap());
        let rounds: Vec<_> = (0..self.size(repeats, 1)).map(|_| round()).collect();
        std::array::from_fn(|n| percentile(&mut Vec::from_iter(rounds.iter().map(|it| it[n])), 0.5))
    }
}

pub fn micros(what: &str, seconds: f64) {
    let digits = if seconds < 1e-6 { 3 } else { 2 };
    report(what, format!("{:.digits$} µs", seconds * 1e6));
}

/// With no `target`, the figure is only reported.
pub fn judge(what: &str, figure: f64, target: Option<Target>) {
    let (met, bound) = match target {
        Some(Target::AtMost(most)) => (figure <= most, format!("at most {most}")),
        Some(Target::AtLeast(least)) => (figure >= least, format!("at least {least}")),
        None => return report(what, format!("{figure:.2}")),
    };
    report(what, format!("{figure:.2} ({bound}: {})", if met { "met" } else { "MISSED" }));
}

/// Starts the part on one size of payload, and gives what applies a target to it.
pub fn heading(size: usize) -> impl Fn(Target) -> Option<Target> {
    println!(" {size} bytes");
    move |target| (size == SIZES[0]).then_some(target)
}
