//! One contender in one scenario, once, in a lab of its own.

use anyhow::Result;
use longhaul_bench::{Direction, Lab};

use super::contender::{BBR, CUBIC, Prepared, Transport, tcp};
use super::contest::Kind;
use super::figure::Figures;
use super::instance::Instance;
use super::record::Record;
use super::scenario::Scenario;
use super::workload::{Bottleneck, Workload};

/// A contender that fails is a result. Only a fault of the lab is an error.
pub(super) fn run(scenario: &Scenario, contender: &Prepared, round: u64) -> Result<Record> {
    let lab = Lab::builder()
        .mtu(scenario.path.interface_mtu())
        .link(scenario.path.conditions())
        .seed(round)
        .build()?;
    lab.link().change_one(Direction::AToB, |link| *link = scenario.path.return_conditions());
    let bottleneck = Bottleneck { link: lab.link(), path: scenario.path, round };
    // A tunnel may measure the path as it comes up, so the path must be what it will be.
    if let Workload::Replay(trace) = &scenario.workload {
        bottleneck.rewind(trace);
    }
    let mut record = Record {
        scenario: scenario.name.clone(),
        contender: contender.label.clone(),
        round,
        figures: Figures::new(),
        failure: None,
        mishandled: 0,
        gateways: Vec::new(),
    };
    let outcome = start_instances(&lab, &scenario.workload, &contender.transport).and_then(|instances| {
        let figures = scenario.workload.run(&bottleneck, &instances);
        record.mishandled =
            [Direction::AToB, Direction::BToA].map(|way| lab.link().counters(way).mishandled).iter().sum();
        record.gateways.extend(instances.iter().flat_map(Instance::gateways));
        figures
    });
    match outcome {
        Ok(figures) => record.figures = figures,
        Err(error) => record.failure = Some(format!("{error:#}")),
    }
    Ok(record)
}

/// One for each of the workload's senders.
fn start_instances<'a>(
    lab: &'a Lab,
    workload: &Workload,
    contender: &Transport,
) -> Result<Vec<Instance<'a>>> {
    let mut instances = Vec::new();
    for (sender, number) in workload.senders().iter().zip(0..) {
        let transport = match sender.kind {
            Kind::Contender => contender,
            Kind::Cubic => &tcp(CUBIC)?,
            Kind::Bbr => &tcp(BBR)?,
        };
        if !sender.detour.is_zero() {
            lab.link().detour(Instance::first_route(lab, number).crossing.port(), sender.detour);
        }
        instances.push(Instance::open(lab, transport, &workload.layout(), number)?);
    }
    Ok(instances)
}
