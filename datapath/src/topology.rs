//! How many workers there are, on which cores, and with how much memory, where the configuration is silent.

use std::fs;
use std::path::Path;

use longhaul_proto::tunnel::MAX_LANES;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::{Pid, SysconfVar, sysconf};

use crate::settings::Settings;
use crate::sys::netlink::Nic;

/// What one flow needs to fill 1 Gbit/s at 300 ms, with loss. A flow has only its own worker's share.
const MEMORY_PER_WORKER: usize = 512 << 20;

pub(crate) struct Topology {
    /// One for each worker. A worker that is alone is left to the scheduler.
    pub(crate) cores: Vec<Option<usize>>,
    /// Bytes for each worker's frames, and as many for its readers.
    pub(crate) half_share: usize,
}

impl Topology {
    pub(crate) fn choose(settings: &Settings, nic: Option<&Nic>) -> Self {
        let mut cores: Vec<_> = settings.cores.iter().copied().map(Some).collect();
        if let (true, Some(nic)) = (cores.is_empty(), nic) {
            let affordable = settings.memory.unwrap_or_else(|| physical_memory().min(container_memory()) / 4)
                / MEMORY_PER_WORKER;
            // This heeds a container's CPU quota as well.
            let parallelism = std::thread::available_parallelism().map_or(1, usize::from);
            let most = nic.queues().min(affordable).min(parallelism / 2).min(MAX_LANES);
            cores = pick(&nearby_cores(&nic.name), most);
        }
        if cores.is_empty() {
            cores.push(None);
        }
        Self { half_share: settings.memory.map_or(MEMORY_PER_WORKER, |all| all / cores.len()) / 2, cores }
    }
}

/// Takes from the top, since the system favours the first cores, and leaves half for TCP and interrupts.
fn pick(candidates: &[usize], most: usize) -> Vec<Option<usize>> {
    match most.min(candidates.len() / 2) {
        ..=1 => Vec::new(),
        count => candidates[candidates.len() - count..].iter().copied().map(Some).collect(),
    }
}

/// One thread of each core that we may use, on the NUMA node of the interface if any are.
fn nearby_cores(interface: &str) -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    let is_allowed = |core: &usize| allowed.is_set(*core) == Ok(true);
    let mut cores: Vec<_> = (0..CpuSet::count()).filter(is_allowed).collect();
    // A virtio interface has its PCI device one level further up.
    let local = ["device", "device/.."]
        .iter()
        .find_map(|device| read_list(&format!("/sys/class/net/{interface}/{device}/local_cpulist")));
    if let Some(local) = local.filter(|local| local.iter().any(is_allowed)) {
        cores.retain(|core| local.contains(core));
    }
    cores.retain(|&core| {
        let threads = read_list(&format!("/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list"));
        threads.and_then(|threads| threads.into_iter().find(is_allowed)).is_none_or(|first| first == core)
    });
    cores
}

fn read_list(path: &str) -> Option<Vec<usize>> {
    Some(parse_cpu_list(&fs::read_to_string(path).ok()?))
}

/// Reads one of the kernel's lists of processors, such as `0-3,8`.
pub fn parse_cpu_list(text: &str) -> Vec<usize> {
    let ranges = text.trim().split(',').filter_map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse().ok()?..=last.parse().ok()?)
    });
    ranges.flatten().collect()
}

fn physical_memory() -> usize {
    let [pages, size] =
        [SysconfVar::_PHYS_PAGES, SysconfVar::PAGE_SIZE].map(|name| sysconf(name).ok().flatten());
    (pages.unwrap_or(0) as usize).saturating_mul(size.unwrap_or(0) as usize)
}

/// The lowest limit of our control group and its parents.
fn container_memory() -> usize {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let limit = |group: &Path| {
        fs::read_to_string(Path::new("/sys/fs/cgroup").join(group).join("memory.max"))
            .ok()?
            .trim()
            .parse()
            .ok()
    };
    Path::new(group).ancestors().filter_map(limit).min().unwrap_or(usize::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_take_the_upper_half_of_a_node_at_most() {
        let node = parse_cpu_list("8-11,24-27\n");
        assert_eq!(pick(&node, 64), [24, 25, 26, 27].map(Some));
        assert_eq!(pick(&node, 2), [26, 27].map(Some));
    }

    #[test]
    fn a_small_machine_or_a_single_queue_pins_nothing() {
        assert_eq!([pick(&[0, 1, 2], 8), pick(&[0, 1, 2, 3], 1)], [[], []]);
    }
}
