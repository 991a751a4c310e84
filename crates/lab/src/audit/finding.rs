//! What an audit found for one plan.

use serde::Serialize;

/// How far apart the views of different demands are.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// How they were compared.
    pub method: Method,
    /// How many were compared.
    pub demand_vectors: u64,
    /// For each demand vector.
    pub draws: u64,
    /// Whether there was one view, that of all other parties together, or one for each set of
    /// databases that may collude.
    pub joint: bool,
    /// For each view, the databases that pool their queries in it, from 1.
    pub databases: Vec<Vec<u32>>,
    /// For each view, the largest distance between two demand vectors.
    pub distances: Vec<f64>,
    /// The most that chance explains.
    pub threshold: f64,
}

/// A way to compare views.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    /// Every draw of every demand vector. The distance is the total variation distance.
    Exact,
    /// Real draws of a few demand vectors. The distance is the largest gap in any feature's rate.
    Sampled,
}

impl Finding {
    /// Whether no distance is more than chance explains.
    pub fn is_private(&self) -> bool {
        self.distances.iter().all(|&distance| distance <= self.threshold)
    }
}
