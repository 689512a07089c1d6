//! Several senders on one bottleneck, and how they share it.

use std::slice::from_ref;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use longhaul_bench::Counters;
use longhaul_bench::load::Bulk;

use super::figure::Figure::*;
use super::figure::Figures;
use super::instance::Instance;
use super::workload::{Bottleneck, overflow_percent};

/// What a sender runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// An instance of its own of whatever is being measured.
    Contender,
    Cubic,
    Bbr,
}

/// One bulk flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Sender {
    pub(super) kind: Kind,
    /// What its round trip has beyond the path's.
    pub(super) detour: Duration,
}

impl Sender {
    pub(super) const fn of(kind: Kind) -> Self {
        Self { kind, detour: Duration::ZERO }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Contest {
    /// In the order in which they start.
    pub(super) senders: Vec<Sender>,
    /// From one start to the next.
    pub(super) stagger: Duration,
    /// From the last start to the measurement.
    pub(super) settling: Duration,
    pub(super) measured: Duration,
}

impl Contest {
    pub(super) fn count(&self, kind: Kind) -> usize {
        self.senders.iter().filter(|sender| sender.kind == kind).count()
    }

    /// There is one of `instances` for each sender.
    pub(super) fn run(&self, bottleneck: &Bottleneck, instances: &[Instance]) -> Result<Figures> {
        let services = instances.iter().map(|instance| instance.serve(0)).collect::<Result<Vec<_>>>()?;
        let mut flows = Vec::new();
        for service in &services {
            if !flows.is_empty() {
                sleep(self.stagger);
            }
            flows.push(Bulk::start(service)?);
        }
        sleep(self.settling);
        let starts = Vec::from_iter(flows.iter().map(|flow| bottleneck.sample(from_ref(flow))));
        sleep(self.measured);
        let percents = Vec::from_iter(flows.iter().zip(&starts).map(|(flow, start)| {
            bottleneck.path.percent(bottleneck.sample(from_ref(flow)).goodput_since(start))
        }));
        let mut figures = self.shares(&percents);
        figures.insert(OverflowPercent, overflow_percent(&Counters::default(), &bottleneck.counters()));
        figures.insert(QueueMs, bottleneck.sample(&[]).queue_ms_since(&starts[0]));
        flows.into_iter().try_for_each(Bulk::stop)?;
        Ok(figures)
    }

    /// From each sender's goodput, as a percentage of the path's rate.
    fn shares(&self, percents: &[f64]) -> Figures {
        let total: f64 = percents.iter().sum();
        let least = percents.iter().copied().fold(f64::INFINITY, f64::min);
        let least_share = if total > 0.0 { 100.0 * least * percents.len() as f64 / total } else { 0.0 };
        let mut figures =
            Figures::from([(JainIndex, jain_index(percents)), (LeastSharePercent, least_share)]);
        for (sender, percent) in self.senders.iter().zip(percents) {
            let figure = match sender.kind {
                Kind::Contender => GoodputPercent,
                Kind::Cubic => CubicGoodputPercent,
                Kind::Bbr => BbrGoodputPercent,
            };
            *figures.entry(figure).or_default() += percent;
            if !sender.detour.is_zero() && total > 0.0 {
                *figures.entry(FarSharePercent).or_default() += 100.0 * percent / total;
            }
        }
        figures
    }
}

/// From 1 when all rates are equal down to 1/n when one takes all; 0 when nothing moves.
fn jain_index(rates: &[f64]) -> f64 {
    let (sum, squares): (f64, f64) = (rates.iter().sum(), rates.iter().map(|rate| rate * rate).sum());
    if sum > 0.0 { sum * sum / (rates.len() as f64 * squares) } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_jain_index_falls_as_shares_part() {
        let shares = [[5.0, 5.0], [3.0, 1.0], [7.0, 0.0], [0.0, 0.0]];
        assert_eq!(shares.map(|rates| jain_index(&rates)), [1.0, 0.8, 0.5, 0.0]);
    }

    #[test]
    fn goodput_is_summed_by_kind_and_the_least_is_set_against_an_equal_share() {
        let far = Sender { kind: Kind::Contender, detour: Duration::from_millis(1) };
        let senders = vec![Sender::of(Kind::Contender), far, Sender::of(Kind::Bbr), Sender::of(Kind::Bbr)];
        let zero = Duration::ZERO;
        let figures = Contest { senders, stagger: zero, settling: zero, measured: zero }
            .shares(&[40.0, 20.0, 15.0, 5.0]);
        let named = [GoodputPercent, BbrGoodputPercent, LeastSharePercent, FarSharePercent];
        assert_eq!(named.map(|figure| figures[&figure]), [60.0, 20.0, 25.0, 25.0]);
    }
}
