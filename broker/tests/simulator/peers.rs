//! The network between nodes. A link keeps its order, as TCP does, so a lost packet is a late one, or the
//! link's end.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::rc::Rc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tillwire_broker::cluster::{Lane, LinkId, Network, Task, Verdict};
use tillwire_protocols::model::{NodeId, ShardIndex};

const CAPACITY_BYTES: usize = 400_000;

/// What all nodes share.
#[derive(Clone)]
pub struct Weather(pub Rc<RefCell<Conditions>>);

pub struct Conditions {
    pub micros: u64,
    /// From one node to another, nothing arrives.
    pub blocked: BTreeSet<(NodeId, NodeId)>,
    /// How likely a packet is lost and sent again, and how long that may take.
    pub loss: (f64, u64),
    random: StdRng,
}

/// One node's view of it.
#[derive(Clone)]
pub struct Site {
    pub node: NodeId,
    weather: Weather,
}

/// One core's ends.
pub struct Mesh {
    site: Site,
    pub ends: BTreeMap<LinkId, End>,
    pub arrivals: VecDeque<(LinkId, End)>,
    pub dials: BTreeSet<LinkId>,
    pub lanes: [VecDeque<(ShardIndex, Task)>; 2],
    pub verdicts: Vec<Verdict>,
    pub dismissals: u16,
}

pub struct End {
    incoming: Rc<RefCell<Pipe>>,
    outgoing: Rc<RefCell<Pipe>>,
    /// A machine without power says no goodbye.
    pub is_mute: bool,
}

#[derive(Default)]
struct Pipe {
    /// Each with the time at which it arrives.
    packets: VecDeque<(u64, VecDeque<u8>)>,
    bytes: usize,
    is_closed: bool,
}

impl Weather {
    pub fn new(seed: u64) -> Self {
        let random = StdRng::seed_from_u64(seed);
        Self(Rc::new(RefCell::new(Conditions {
            micros: 0,
            blocked: BTreeSet::new(),
            loss: (0.0, 0),
            random,
        })))
    }

    pub fn micros(&self) -> u64 {
        self.0.borrow().micros
    }

    pub fn of(&self, node: NodeId) -> Site {
        Site { node, weather: self.clone() }
    }

    pub fn passes(&self, from: NodeId, to: NodeId) -> bool {
        !self.0.borrow().blocked.contains(&(from, to))
    }
}

impl Mesh {
    pub fn new(site: Site) -> Self {
        let (ends, arrivals, dials, lanes, verdicts) = Default::default();
        Self { site, ends, arrivals, dials, lanes, verdicts, dismissals: 0 }
    }
}

impl End {
    pub fn pair() -> [Self; 2] {
        let (there, back) = (Rc::<RefCell<Pipe>>::default(), Rc::<RefCell<Pipe>>::default());
        [(there.clone(), back.clone()), (back, there)].map(|(outgoing, incoming)| Self {
            incoming,
            outgoing,
            is_mute: false,
        })
    }

    /// Ends the link, and loses what is on its way.
    pub fn reset(&self) {
        [&self.incoming, &self.outgoing]
            .into_iter()
            .for_each(|pipe| _ = pipe.replace(Pipe { is_closed: true, ..Pipe::default() }));
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.outgoing.borrow_mut().is_closed |= !self.is_mute;
    }
}

impl Network for Mesh {
    fn poll_link(&mut self) -> Option<LinkId> {
        let (link, end) = self.arrivals.pop_front()?;
        self.ends.insert(link, end);
        Some(link)
    }

    fn dial(&mut self, link: LinkId) {
        self.dials.insert(link);
    }

    fn read(&mut self, link: LinkId, buffer: &mut [u8]) -> io::Result<usize> {
        let (Site { node, weather }, pipe) = (&self.site, &mut *self.ends[&link].incoming.borrow_mut());
        match pipe.packets.front_mut() {
            _ if !weather.passes(link.node, *node) => Err(ErrorKind::WouldBlock.into()),
            Some((due, bytes)) if *due <= weather.micros() => {
                let count = io::Read::read(bytes, buffer)?;
                pipe.packets.pop_front_if(|(_, bytes)| bytes.is_empty());
                pipe.bytes -= count;
                Ok(count)
            }
            None if pipe.is_closed => Ok(0),
            _ => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn write(&mut self, link: LinkId, bytes: &[u8]) -> io::Result<usize> {
        let Conditions { micros, loss: (odds, delay), random, .. } = &mut *self.site.weather.0.borrow_mut();
        let pipe = &mut *self.ends[&link].outgoing.borrow_mut();
        let count = bytes.len().min(CAPACITY_BYTES - pipe.bytes).min(random.random_range(1..200_000));
        match count {
            _ if pipe.is_closed => return Err(ErrorKind::BrokenPipe.into()),
            0 => return Err(ErrorKind::WouldBlock.into()),
            _ => pipe.bytes += count,
        }
        let longest = if random.random_bool(*odds) { *delay } else { 500 };
        pipe.packets.push_back((*micros + random.random_range(0..=longest), bytes[..count].to_vec().into()));
        Ok(count)
    }

    fn close(&mut self, link: LinkId) {
        self.ends.remove(&link);
    }

    fn perform(&mut self, shard: ShardIndex, task: Task) {
        self.lanes[usize::from(task.lane() == Lane::Slow)].push_back((shard, task));
    }

    fn admit(&mut self, _: u32, verdict: Verdict) {
        self.verdicts.push(verdict);
    }

    fn dismiss(&mut self) {
        self.dismissals += 1;
    }
}
