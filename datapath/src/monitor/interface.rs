//! Decides when XDP is on its interface, and in which mode. Whenever it is not, the kernel's UDP carries the flows.

use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::attachment::Attachment;
use super::echo::Echo;
use super::self_test::{Baseline, Fault, Round, SelfTest, Verdict};
use super::uplinks::Uplinks;
use crate::error::Error;
use crate::net::ip::ETHERNET_LEN;
use crate::net::xdp::Refusal;
use crate::plan::Device;
use crate::settings::{Mode, Preference, Report};
use crate::sys::lock;
use crate::sys::netlink::{Link, Netlink, Nic};

/// The self-test asks for no larger packets, since a neighbour's MTU may be smaller than ours.
const TEST_MTU: u32 = 1500;
/// A suspicion that does not return within this time is forgotten.
const SUSPICION_LASTS: Duration = Duration::from_secs(600);
/// A worker reports a stall after up to six seconds, in all of which the link must have been up.
const STALL_SPAN: Duration = Duration::from_secs(8);

/// Takes the outcome of the first attachment.
pub(super) type Outcome = oneshot::Sender<Result<(), Error>>;

/// The modes that remain to be used.
pub(crate) struct Choice {
    pub(crate) preference: Preference,
    /// The best first.
    pub(crate) modes: Vec<Mode>,
    /// Why the mode before those was given up, if there was one.
    pub(crate) refusal: Option<Refusal>,
}

impl Choice {
    /// The mode and the reason for a [`Report`], or the error if XDP was demanded and no mode is left.
    pub(crate) fn explain(&self, interface: &str) -> Result<(Mode, String), Error> {
        let mode = self.modes.first().copied().unwrap_or(Mode::Udp);
        let reason = match (&self.refusal, mode) {
            (_, Mode::XdpZeroCopy) => format!("the driver of {interface} has zero-copy"),
            (Some(refusal), Mode::Udp) if self.preference.insists_on_xdp() => {
                return Err(Error::Xdp(refusal.to_string()));
            }
            (Some(refusal @ Refusal::NoZeroCopy(_)), Mode::Udp) => {
                format!("{refusal}, and the kernel's UDP is faster than XDP that copies")
            }
            (Some(refusal), _) if self.preference != Preference::Udp => refusal.to_string(),
            _ => "the configuration asks for it".into(),
        };
        Ok((mode, reason))
    }

    pub(crate) fn give_up_best(&mut self, refusal: Refusal) {
        self.modes.remove(0);
        self.refusal = Some(refusal);
    }
}

enum XdpState {
    /// XDP has not been asked for yet, or no mode is left.
    Off,
    Delayed {
        until: Instant,
        outcome: Option<Outcome>,
    },
    /// With the settings that the sockets were made for, and the test of a driver that has yet to pass.
    Attached(Vec<Device>, Option<SelfTest>),
    /// The kernel has the NIC back, to show whether the driver was at fault.
    Compared(Baseline),
    /// It waits for an interface of the same name. One that has refused is tried again when it has been down, or
    /// its index or settings have changed.
    Absent {
        refused_by: Option<Vec<(u32, Nic)>>,
    },
}

pub(super) struct Interface {
    pub(super) attachment: Attachment,
    state: XdpState,
    choice: Choice,
    uplinks: Uplinks,
    /// Since when no device has gained a carrier.
    carrier_since: Instant,
    /// The link's count of arrivals at the last round.
    arrivals: u64,
    echo: Option<Echo>,
    expects_large_replies: bool,
    /// A fault that the kernel's own path did not share, and when that was shown.
    suspicion: Option<(Fault, Instant)>,
    report: Arc<Mutex<Report>>,
    /// Told if the last mode that was demanded fails later.
    failure: Option<oneshot::Sender<Error>>,
}

impl Interface {
    pub(super) fn new(
        attachment: Attachment,
        uplinks: Uplinks,
        choice: Choice,
        report: Arc<Mutex<Report>>,
        failure: oneshot::Sender<Error>,
    ) -> Self {
        Self {
            attachment,
            state: XdpState::Off,
            choice,
            arrivals: uplinks.arrivals(),
            uplinks,
            carrier_since: Instant::now(),
            echo: None,
            expects_large_replies: true,
            suspicion: None,
            report,
            failure: Some(failure),
        }
    }

    /// The indices of the devices by which AF_XDP can send.
    pub(super) fn usable(&self) -> Vec<u32> {
        let XdpState::Attached(devices, _) = &self.state else { return Vec::new() };
        let indices = devices.iter().map(|device| device.link.index);
        indices.filter(|&index| self.uplinks.device(index).is_some_and(|link| link.up)).collect()
    }

    /// Whether [`tick`](Self::tick) has anything to do.
    pub(super) fn needs_ticks(&self) -> bool {
        !matches!(self.state, XdpState::Off | XdpState::Absent { .. })
    }

    /// Attaches after `delay`. A caller that can do without XDP is not kept waiting for that.
    pub(super) fn start(&mut self, delay: Duration, outcome: Outcome, netlink: &mut Netlink) {
        if delay.is_zero() {
            _ = outcome.send(self.attach_best(netlink));
            return;
        }
        self.fall_back(format!(
            "the gateway keeps failing, so XDP waits {} s before it resets {} again",
            delay.as_secs(),
            self.uplinks.link().name
        ));
        let mut outcome = Some(outcome);
        if let Some(outcome) = outcome.take_if(|_| !self.choice.preference.insists_on_xdp()) {
            _ = outcome.send(Ok(()));
        }
        self.state = XdpState::Delayed { until: Instant::now() + delay, outcome };
    }

    /// Follows a change to the interface.
    pub(super) fn refresh(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        if self.needs_ticks() {
            match netlink
                .link(self.uplinks.link().index)?
                .filter(|link| !self.attachment.has_lost(link.index))
            {
                Some(link) => self.follow(link, netlink)?,
                None if matches!(self.state, XdpState::Delayed { .. }) => {}
                None => {
                    // It may only have moved to another namespace, and taken the program along.
                    self.attachment.detach();
                    self.state = XdpState::Absent { refused_by: None };
                    let name = &self.uplinks.link().name;
                    self.fall_back(format!(
                        "{name} has gone; XDP will resume when an interface of that name is up"
                    ));
                }
            }
        }
        let XdpState::Absent { refused_by } = &mut self.state else { return Ok(()) };
        let Some(link) = netlink.link_named(&self.uplinks.link().name)?.filter(|link| link.up) else {
            *refused_by = None;
            return Ok(());
        };
        let refused_by = refused_by.clone();
        self.uplinks.update(link, netlink)?;
        match refused_by {
            None => self.resume("the interface is back, and XDP has resumed", netlink),
            Some(settings) if settings == self.settings() => {}
            Some(_) => self.resume("the interface suits XDP again, and XDP has resumed", netlink),
        }
        Ok(())
    }

    fn settings(&self) -> Vec<(u32, Nic)> {
        self.uplinks.read_devices().into_iter().map(|device| (device.link.index, device.nic)).collect()
    }

    fn follow(&mut self, link: Link, netlink: &mut Netlink) -> io::Result<()> {
        let live = |uplinks: &Uplinks| {
            Vec::from_iter(uplinks.beneath().filter(|it| it.has_carrier).map(|it| it.index))
        };
        let before = live(&self.uplinks);
        self.uplinks.update(link, netlink)?;
        let has_gained_carrier = live(&self.uplinks).iter().any(|index| !before.contains(index));
        if has_gained_carrier {
            self.carrier_since = Instant::now();
        }
        let XdpState::Attached(devices, _) = &mut self.state else { return Ok(()) };
        let is_known = |link: &Link| devices.iter().any(|device| device.link.index == link.index);
        let mut has_changed = self.uplinks.beneath().any(|link| link.up && !is_known(link));
        for Device { link: known, nic, .. } in devices.iter_mut() {
            let Some(link) = self.uplinks.device(known.index) else {
                has_changed = true;
                continue;
            };
            nic.name.clone_from(&link.name);
            has_changed |=
                nic.has_other_queues() || (self.choice.modes[0] == Mode::XdpZeroCopy && nic.mtu != link.mtu);
        }
        if has_changed {
            self.resume("the interface's settings have changed, and AF_XDP has followed", netlink);
        } else if has_gained_carrier {
            // The driver has set its queues up afresh.
            let devices = devices.clone();
            self.enter_attached(devices);
        }
        Ok(())
    }

    /// To be called about once a second, after a refresh. `neighbour` names one that may be pinged.
    pub(super) fn tick(
        &mut self,
        neighbour: impl FnOnce(&Link, &mut Netlink) -> Option<IpAddr>,
        netlink: &mut Netlink,
    ) {
        let has_arrivals = std::mem::replace(&mut self.arrivals, self.uplinks.arrivals()) < self.arrivals;
        let wants_pings = match &mut self.state {
            XdpState::Delayed { until, outcome } if *until <= Instant::now() => {
                match outcome.take() {
                    Some(outcome) => _ = outcome.send(self.attach_best(netlink)),
                    None => self.resume("XDP is attached", netlink),
                }
                return;
            }
            XdpState::Attached(_, Some(test)) if self.uplinks.link().has_carrier => test.wants_pings(),
            XdpState::Compared(_) if self.uplinks.link().has_carrier => true,
            _ => return,
        };
        if !wants_pings {
            self.echo = None;
        } else if self.echo.is_none() {
            let size = self.uplinks.link().mtu.min(TEST_MTU) as usize;
            self.echo = neighbour(self.uplinks.link(), netlink)
                .and_then(|to| Echo::new(self.uplinks.link(), to, size).ok());
        }
        let replies = self.echo.as_mut().map(Echo::next_round);
        self.judge(Round { has_arrivals, replies }, netlink);
    }

    fn judge(&mut self, round: Round, netlink: &mut Netlink) {
        match &mut self.state {
            XdpState::Attached(_, test) => {
                let lengths = self.attachment.steering.lengths().ok();
                match test.as_mut().zip(lengths).and_then(|(test, lengths)| test.judge(round, lengths)) {
                    Some(Verdict::Passed) => {
                        tracing::info!(
                            interface = self.uplinks.link().name,
                            "zero-copy has delivered a full-size packet"
                        );
                        *test = None;
                        self.echo = None;
                    }
                    Some(Verdict::Suspected(fault)) => self.suspect(fault, netlink),
                    Some(Verdict::Failed(fault)) => self.fail(fault, netlink),
                    None => {}
                }
            }
            XdpState::Compared(baseline) => {
                let Some(stands) = baseline.judge(round) else { return };
                self.suspicion = stands.then(|| (baseline.suspicion, Instant::now()));
                self.expects_large_replies &= stands;
                let event = match stands {
                    true => "zero-copy gets a second try",
                    false => "the same packets are missing without AF_XDP, so XDP has resumed",
                };
                self.resume(event, netlink);
            }
            _ => {}
        }
    }

    /// A worker's frames have been waiting for the driver for seconds.
    pub(super) fn on_stall(&mut self, device: u32, netlink: &mut Netlink) {
        let has_carrier = self.uplinks.device(device).is_some_and(|link| link.has_carrier);
        let has_had_carrier = has_carrier && self.carrier_since.elapsed() >= STALL_SPAN;
        if has_had_carrier && matches!(self.state, XdpState::Attached(..)) {
            self.suspect(Fault::SendsNothing, netlink);
        }
    }

    fn suspect(&mut self, fault: Fault, netlink: &mut Netlink) {
        if self.suspicion.is_some_and(|(earlier, at)| earlier == fault && at.elapsed() < SUSPICION_LASTS) {
            return self.fail(fault, netlink);
        }
        self.attachment.detach();
        self.state = XdpState::Compared(Baseline::new(fault));
        let name = &self.uplinks.link().name;
        self.fall_back(format!(
            "under zero-copy, {name} seemingly {fault}; checking whether it does without"
        ));
    }

    fn fail(&mut self, fault: Fault, netlink: &mut Netlink) {
        self.attachment.detach();
        let Nic { name, driver, .. } = self.uplinks.beneath().next().map(Nic::read).unwrap_or_default();
        let cause =
            format!("under zero-copy, the {driver} driver of {name} {fault}; a newer kernel may mend that");
        tracing::error!("{cause}");
        self.choice.give_up_best(Refusal::Other(cause));
        match self.attach_best(netlink) {
            Ok(()) => {
                let Report { mode, reason, .. } = lock(&self.report).clone();
                tracing::warn!("datapath is now {mode}: {reason}");
            }
            Err(error) => {
                self.publish(Mode::Udp, error.to_string());
                if let Some(failure) = self.failure.take() {
                    _ = failure.send(error);
                }
            }
        }
    }

    /// Attaches in the best mode that can be had, and gives up the better ones.
    fn attach_best(&mut self, netlink: &mut Netlink) -> Result<(), Error> {
        self.state = XdpState::Off;
        self.echo = None;
        while !self.choice.modes.is_empty() {
            match self.attach(netlink) {
                Ok(()) => break,
                Err(refusal) => self.choice.give_up_best(refusal),
            }
        }
        self.publish_choice()
    }

    /// Attaches again in the mode that it had, or waits for the interface to change.
    fn resume(&mut self, event: &str, netlink: &mut Netlink) {
        match self.attach(netlink) {
            Ok(()) => {
                tracing::info!(interface = self.uplinks.link().name, "{event}");
                _ = self.publish_choice();
            }
            Err(refusal) => {
                self.state = XdpState::Absent { refused_by: Some(self.settings()) };
                self.fall_back(refusal.to_string());
            }
        }
    }

    fn attach(&mut self, netlink: &mut Netlink) -> Result<(), Refusal> {
        let devices = self.uplinks.read_devices();
        if devices.is_empty() {
            self.attachment.detach();
            return Err(Refusal::Other(format!("{} has no members", self.uplinks.link().name)));
        }
        self.attachment.attach(self.choice.modes[0], &devices, netlink)?;
        for Device { nic, .. } in devices.iter().filter(|_| self.attachment.workers() > 1) {
            if let Some(remedy) = nic.hashing_remedy() {
                let name = &nic.name;
                tracing::warn!(
                    "{name} hashes UDP by addresses alone, so one worker gets all of a peer's packets; run: {remedy}"
                );
            }
        }
        self.carrier_since = Instant::now();
        self.enter_attached(devices);
        Ok(())
    }

    /// Only in zero-copy mode does the driver receive into our buffers, so only that is tested.
    fn enter_attached(&mut self, devices: Vec<Device>) {
        let full_size = self.uplinks.link().mtu.min(TEST_MTU) + ETHERNET_LEN as u32;
        let is_tested =
            self.choice.modes[0] == Mode::XdpZeroCopy && self.attachment.steering.clear_lengths().is_ok();
        self.state = XdpState::Attached(
            devices,
            is_tested.then(|| SelfTest::new(full_size, self.expects_large_replies)),
        );
        self.echo = None;
    }

    fn publish_choice(&self) -> Result<(), Error> {
        let (mode, reason) = self.choice.explain(&self.uplinks.link().name)?;
        self.publish(mode, reason);
        Ok(())
    }

    fn fall_back(&self, reason: String) {
        tracing::warn!("packets take the kernel's UDP: {reason}");
        self.publish(Mode::Udp, reason);
    }

    fn publish(&self, mode: Mode, reason: String) {
        let mut report = lock(&self.report);
        report.mode = mode;
        report.reason = reason;
    }
}
