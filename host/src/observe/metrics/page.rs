//! Writes families of series.

use std::collections::BTreeMap;
use std::{fmt, ops::AddAssign};

use prometheus_client::encoding::{
    DescriptorEncoder, EncodeCounterValue, EncodeGaugeValue, MetricEncoder, NoLabelSet,
};
use prometheus_client::metrics::MetricType;

use crate::observe::snapshot::Timed;
use crate::observe::text::steers;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Labels(Vec<(&'static str, String)>);

impl Labels {
    pub fn of(name: &'static str, value: &str) -> Self {
        Self::default().and(name, value)
    }

    /// The format has an escape for a line feed, and none for the other characters that a
    /// terminal acts on.
    pub fn and(&self, name: &'static str, value: &str) -> Self {
        let mut text = String::with_capacity(value.len());
        for c in value.chars() {
            if steers(c) && c != '\n' {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        Self(self.0.iter().cloned().chain([(name, text)]).collect())
    }
}

pub(super) struct Page<'e>(pub DescriptorEncoder<'e>);

impl Page<'_> {
    /// Its name gets `_total`. Series whose labels have come out the same are added up.
    pub fn counter<V: EncodeCounterValue + AddAssign + Default>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, V)>,
    ) -> fmt::Result {
        let mut sums = BTreeMap::<_, V>::new();
        series.into_iter().for_each(|(labels, count)| *sums.entry(labels).or_default() += count);
        self.family(name, help, MetricType::Counter, sums, |out, count| {
            out.encode_counter::<NoLabelSet, _, f64>(count, None)
        })
    }

    pub fn gauge<V: EncodeGaugeValue>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, V)>,
    ) -> fmt::Result {
        let series = series.into_iter().collect();
        self.family(name, help, MetricType::Gauge, series, |out, value| out.encode_gauge(value))
    }

    pub fn histogram<'t>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, &'t Timed)>,
    ) -> fmt::Result {
        self.family(name, help, MetricType::Histogram, series.into_iter().collect(), |out, it| {
            let buckets: Vec<_> = Timed::bounds().into_iter().zip(it.buckets).collect();
            out.encode_histogram::<NoLabelSet>(it.seconds, it.calls, &buckets, None)
        })
    }

    fn family<V>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        series: BTreeMap<Labels, V>,
        write: impl Fn(&mut MetricEncoder<'_>, &V) -> fmt::Result,
    ) -> fmt::Result {
        if series.is_empty() {
            return Ok(());
        }
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        series.iter().try_for_each(|(it, value)| write(&mut family.encode_family(&it.0)?, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_can_neither_turn_text_nor_break_a_line() {
        let Labels(labels) = Labels::of("reason", "é\u{200f}\u{2028}\u{1b}");
        assert_eq!(labels[0].1, r"é\u{200f}\u{2028}\u{1b}");
    }
}
