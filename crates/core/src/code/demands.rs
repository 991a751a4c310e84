//! What the requests of a batch are for.

use crate::code::scope::Scope;
use crate::query::bitmap::Bitmap;

/// What one piece is for. It has no `Debug`, so it cannot reach a log.
#[derive(Clone)]
pub struct Demand {
    /// A coordinator does not know it for a sealed request, and has no use for it.
    pub message: u32,
    /// Under `sealed`, the bits of the user's ticket with the wanted one flipped. A request without
    /// them draws its own, as a dummy does.
    pub sealed: Option<Bitmap>,
}

/// What the requests of a batch are for. It has no `Debug`, so it cannot reach a log.
pub(crate) struct Demands {
    pub(super) scope: Scope,
    /// For each request of the roster, the wanted message in each lane.
    pub(super) messages: Vec<u32>,
    /// For each request, the selectors that its ticket gave.
    pub(super) sealed: Vec<Option<Bitmap>>,
}

/// The columns of one lane of one request. It has no `Debug`, so it cannot reach a log.
#[derive(Clone, Copy)]
pub(super) struct LaneColumns {
    pub(super) count: usize,
    /// The place of the wanted message among them.
    pub(super) wanted: usize,
}

impl From<u32> for Demand {
    fn from(message: u32) -> Self {
        Self { message, sealed: None }
    }
}

impl Demands {
    /// `requests` dummies. Each wants the first message of each lane, which no selector shows.
    pub(crate) fn dummies(scope: Scope, requests: usize) -> Self {
        let messages = (0..requests).flat_map(|_| scope.lanes.range()).collect();
        Self { scope, messages, sealed: vec![None; requests] }
    }

    /// Makes `request` want `demand` in the lane of its message.
    pub(crate) fn set(&mut self, request: usize, demand: &Demand) {
        let index = self.index(request, demand.message);
        self.messages[index] = demand.message;
        self.sealed[request] = demand.sealed.clone();
    }

    /// What `request` wants in the lane of `message`.
    pub(super) fn in_lane_of(&self, request: usize, message: u32) -> u32 {
        self.messages[self.index(request, message)]
    }

    /// The place of the lane of `message` in `request`, among the lanes of all requests.
    pub(super) fn index(&self, request: usize, message: u32) -> usize {
        request * self.scope.lanes.count() as usize + self.row(message) as usize
    }

    /// The place of the lane of `message` among the batch's lanes.
    pub(super) fn row(&self, message: u32) -> u32 {
        message % self.scope.lanes.width() - self.scope.lanes.range().start
    }

    /// For each request, its wanted message in each lane.
    pub(super) fn requests(&self) -> impl Iterator<Item = &[u32]> {
        self.messages.chunks(self.scope.lanes.count() as usize)
    }

    /// The columns of the lane that has `wanted`.
    pub(super) fn lane_of(&self, wanted: u32) -> LaneColumns {
        let width = self.scope.lanes.width();
        let count = (self.scope.messages - wanted % width).div_ceil(width);
        LaneColumns { count: count as usize, wanted: (wanted / width) as usize }
    }

    /// The columns of each lane of each request, in the order of a query's selectors.
    pub(super) fn lanes(&self) -> impl Iterator<Item = LaneColumns> {
        self.messages.iter().map(|&wanted| self.lane_of(wanted))
    }

    /// For each request and column, whether its message is wanted.
    pub(super) fn columns(&self) -> impl Iterator<Item = bool> {
        self.lanes().flat_map(|lane| (0..lane.count).map(move |column| column == lane.wanted))
    }
}
