//! One contender in one scenario, once, in a lab of its own.

use anyhow::Result;
use longhaul_bench::{Direction, Lab};

use super::contender::{Prepared, Transport};
use super::figure::Figures;
use super::instance::Instance;
use super::record::Record;
use super::scenario::Scenario;
use super::workload::{Bottleneck, Workload};

/// A contender that fails is a result. Only a fault of the lab is an error.
pub(super) fn run(scenario: &Scenario, contender: &Prepared, round: u64) -> Result<Record> {
    let lab = Lab::builder().link(scenario.path.conditions()).seed(round).build()?;
    let mut record = Record {
        scenario: scenario.name.to_owned(),
        contender: contender.label.clone(),
        round,
        figures: Figures::new(),
        failure: None,
        mishandled: 0,
        gateways: Vec::new(),
    };
    let outcome = start_instances(&lab, scenario.workload, &contender.transport).and_then(|instances| {
        let figures =
            scenario.workload.run(&Bottleneck { link: lab.link(), path: scenario.path }, &instances);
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

/// The contender's instance, and that of whatever shares the bottleneck with it.
fn start_instances<'a>(lab: &'a Lab, workload: Workload, transport: &Transport) -> Result<Vec<Instance<'a>>> {
    let neighbour = match workload {
        Workload::LateTwin => Some(transport),
        Workload::BesideCubic => Some(&Transport::Tcp { congestion: "cubic" }),
        _ => None,
    };
    let transports = [transport].into_iter().chain(neighbour);
    transports
        .zip(0..)
        .map(|(transport, number)| Instance::open(lab, transport, &workload.layout(), number))
        .collect()
}
