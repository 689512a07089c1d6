//! The loaded program and its maps.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use aya::maps::{self, Map, MapData, MapError, XskMap};
use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};

use crate::meters::LengthMap;
use crate::{AttachMode, CounterMap, Error, Lengths, Sessions, link};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));

pub(crate) const MAX_ADDRESSES: u32 = 16_384;
const MAX_DEVICES: u32 = 16;

/// What a port is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Plain UDT, whose socket IDs the program does not know.
    Plain,
    /// Tunnels, whose socket IDs are in [`Sessions`].
    Tunnel,
}

/// `struct destination` in steer.c.
type DestinationKey = [u8; 20];

/// The XDP program, for any number of devices. It detaches when this is dropped or the process dies.
pub struct Steering {
    /// By the device's index.
    pub(crate) links: HashMap<u32, OwnedFd>,
    programs: Ebpf,
    sockets: XskMap<MapData>,
    first_slots: maps::HashMap<MapData, u32, u32>,
    slots_per_device: u32,
    /// Those that have slots, in the order of their slots.
    devices: Vec<u32>,
    counters: Arc<CounterMap>,
    lengths: LengthMap,
    destinations: maps::HashMap<MapData, DestinationKey, u8>,
    /// What `destinations` holds, so that an update costs system calls only for what changes.
    steered: HashMap<DestinationKey, Service>,
}

impl Steering {
    /// Loads the program for devices with at most `queues` receive queues.
    ///
    /// Frames longer than `max_frame_len`, Ethernet header included, are left to the kernel.
    pub fn load(queues: u32, max_frame_len: u32) -> Result<(Self, Sessions), Error> {
        let group_key = RandomState::new().hash_one(()) | 1;
        let mut programs = EbpfLoader::new()
            .map_max_entries("sockets", queues.max(1) * MAX_DEVICES)
            .map_max_entries("first_slots", MAX_DEVICES)
            .override_global("slots_per_device", &queues, true)
            .map_max_entries("destinations", MAX_ADDRESSES)
            .override_global("max_frame_len", &max_frame_len, true)
            .override_global("group_key", &group_key, true)
            .load(OBJECT)
            .map_err(Error::load)?;
        for (_, program) in programs.programs_mut() {
            <&mut Xdp>::try_from(program).and_then(Xdp::load).map_err(Error::load)?;
        }
        let sessions = Sessions(take_map(&mut programs, "sessions"));
        let steering = Self {
            links: HashMap::new(),
            first_slots: take_map(&mut programs, "first_slots"),
            slots_per_device: queues,
            devices: Vec::new(),
            sockets: take_map(&mut programs, "sockets"),
            counters: Arc::new(CounterMap(take_map(&mut programs, "counters"))),
            lengths: LengthMap(take_map(&mut programs, "lengths")),
            destinations: take_map(&mut programs, "destinations"),
            steered: HashMap::new(),
            programs,
        };
        Ok((steering, sessions))
    }

    /// Attaches the program to an interface, after undoing any earlier attachment to that.
    ///
    /// If another program is attached, waits up to a second for it to go, as a killed predecessor's will.
    pub fn attach(&mut self, ifindex: u32, mode: AttachMode) -> Result<(), Error> {
        self.links.remove(&ifindex);
        let program = self.program(mode).fd().map_err(Error::load)?;
        let link = link::attach(program.as_fd(), ifindex, mode);
        self.links.insert(ifindex, link.map_err(|error| Error::attach(ifindex, mode, &error))?);
        Ok(())
    }

    /// Whether the program has been attached to a device, and not detached since.
    pub fn is_attached(&self, ifindex: u32) -> bool {
        self.links.contains_key(&ifindex)
    }

    /// Takes the program off all devices but these, and makes room for their sockets. None may be open.
    pub fn set_devices(&mut self, devices: &[u32]) -> Result<(), Error> {
        const ACTION: &str = "set the devices that XDP runs on";
        let failed = |error: MapError| Error::bpf(ACTION, &error, "restart to load the program afresh");
        self.links.retain(|device, _| devices.contains(device));
        if devices.len() > MAX_DEVICES as usize {
            let cause = format!("{} are more than the {MAX_DEVICES} that fit", devices.len());
            return Err(Error::new(ACTION, cause, "name one uplink with `interface`"));
        }
        for device in self.devices.drain(..) {
            self.first_slots.remove(&device).map_err(failed)?;
        }
        for (position, &device) in (0..).zip(devices) {
            self.first_slots.insert(device, position * self.slots_per_device, 0).map_err(failed)?;
            self.devices.push(device);
        }
        Ok(())
    }

    /// Takes the program off every device.
    pub fn detach(&mut self) {
        self.links.clear();
    }

    /// Steers the datagrams that arrive on a device's `queue` to an AF_XDP socket, until that socket closes.
    pub fn set_socket(&mut self, ifindex: u32, queue: u32, socket: BorrowedFd<'_>) -> Result<(), Error> {
        let action = format!("steer queue {queue} to its AF_XDP socket");
        let remedy = "restart, since the interface has more queues than at the start";
        let position = self.devices.iter().position(|&device| device == ifindex);
        let Some(position) = position.filter(|_| queue < self.slots_per_device) else {
            return Err(Error::new(action, "it has no slot", remedy));
        };
        let slot = position as u32 * self.slots_per_device + queue;
        self.sockets.set(slot, socket, 0).map_err(|error| Error::bpf(action, &error, remedy))
    }

    /// Replaces the destinations to steer. Those that stay are steered throughout.
    ///
    /// Addresses match exactly: for a wildcard listener, give each address of the interface.
    pub fn set_addresses(&mut self, addresses: &[(SocketAddr, Service)]) -> Result<(), Error> {
        const ACTION: &str = "set the addresses that XDP steers";
        let failed = |error: MapError| Error::bpf(ACTION, &error, "restart to load the program afresh");

        let wanted: HashMap<_, _> =
            addresses.iter().map(|(address, service)| (destination_key(address), *service)).collect();
        if wanted.len() > MAX_ADDRESSES as usize {
            let cause = format!("{} are more than the {MAX_ADDRESSES} that fit", wanted.len());
            return Err(Error::new(ACTION, cause, "listen on fewer addresses or ports"));
        }
        // Removals go first, to make room.
        for (key, _) in self.steered.extract_if(|key, _| !wanted.contains_key(key)) {
            self.destinations.remove(&key).map_err(failed)?;
        }
        for (key, service) in wanted {
            if self.steered.get(&key) != Some(&service) {
                self.destinations.insert(key, service as u8, 0).map_err(failed)?;
                self.steered.insert(key, service);
            }
        }
        Ok(())
    }

    /// The program's counters, for any thread to read.
    pub fn counters(&self) -> &Arc<CounterMap> {
        &self.counters
    }

    /// What the driver has delivered since the lengths were last cleared.
    pub fn lengths(&self) -> Result<Lengths, Error> {
        self.lengths.read()
    }

    /// Forgets the lengths seen so far.
    pub fn clear_lengths(&mut self) -> Result<(), Error> {
        self.lengths.clear()
    }

    pub(crate) fn program(&self, mode: AttachMode) -> &Xdp {
        let name = match mode {
            AttachMode::Native => "longhaul_native",
            AttachMode::MultiBuffer => "longhaul_frags",
            AttachMode::Generic => "longhaul_skb",
        };
        let program = self.programs.program(name).and_then(|program| program.try_into().ok());
        program.expect("steer.c defines an XDP program for each mode")
    }
}

fn take_map<M: TryFrom<Map, Error = MapError>>(programs: &mut Ebpf, name: &str) -> M {
    let map = programs.take_map(name).expect("steer.c defines the map");
    map.try_into().expect("the map has the same type here and in steer.c")
}

fn destination_key(address: &SocketAddr) -> DestinationKey {
    let mut key = [0; 20];
    let ether_type = match address.ip().to_canonical() {
        IpAddr::V4(ip) => {
            key[..4].copy_from_slice(&ip.octets());
            libc::ETH_P_IP
        }
        IpAddr::V6(ip) => {
            key[..16].copy_from_slice(&ip.octets());
            libc::ETH_P_IPV6
        }
    };
    key[16..18].copy_from_slice(&address.port().to_be_bytes());
    key[18..].copy_from_slice(&(ether_type as u16).to_be_bytes());
    key
}
