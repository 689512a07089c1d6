//! One contender in one scenario, once, in a lab of its own.

use anyhow::Result;
use longhaul_bench::{Direction, Lab};

use super::contender::{Entrant, Transport};
use super::figure::Figures;
use super::passage::Passage;
use super::record::Record;
use super::scenario::Scenario;
use super::workload::{Stage, Workload};

/// A contender that fails is a result. Only a fault of the lab is an error.
pub(super) fn run(scenario: &Scenario, entrant: &Entrant, round: u64) -> Result<Record> {
    let lab = Lab::builder().link(scenario.path.conditions()).seed(round).build()?;
    let mut record = Record {
        scenario: scenario.name.to_owned(),
        contender: entrant.label.clone(),
        round,
        figures: Figures::new(),
        failure: None,
        mishandled: 0,
        gateways: Vec::new(),
    };
    let outcome = open_passages(&lab, scenario.workload, &entrant.transport).and_then(|passages| {
        let services: Vec<_> = passages.iter().map(|passage| &passage.service).collect();
        let figures = scenario.workload.run(&Stage { link: lab.link(), path: scenario.path }, &services);
        record.mishandled =
            [Direction::AToB, Direction::BToA].map(|way| lab.link().counters(way).mishandled).iter().sum();
        record.gateways.extend(passages.iter().flat_map(Passage::gateways));
        figures
    });
    match outcome {
        Ok(figures) => record.figures = figures,
        Err(error) => record.failure = Some(format!("{error:#}")),
    }
    Ok(record)
}

/// The contender's passage, and that of whatever shares the bottleneck with it.
fn open_passages(lab: &Lab, workload: Workload, transport: &Transport) -> Result<Vec<Passage>> {
    let neighbour = match workload {
        Workload::LateTwin => Some(transport),
        Workload::BesideCubic => Some(&Transport::Tcp { congestion: "cubic" }),
        _ => None,
    };
    let transports = [transport].into_iter().chain(neighbour);
    transports.zip(0..).map(|(transport, number)| Passage::open(lab, transport, workload, number)).collect()
}
