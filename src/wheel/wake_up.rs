//! The rule by which every sd-event loop on a machine picks the same instants to wake.

use super::{NEVER, Window};

const GRIDS: [u64; 4] = [60_000_000, 10_000_000, 1_000_000, 250_000];

/// The last point of the coarsest grid that lies in the window, or else the window's end.
/// `phase` shifts the grids, so that different machines do not wake together.
pub(crate) fn wake_up(Window { earliest, latest }: Window, phase: u64) -> u64 {
    if earliest == 0 || earliest == NEVER || latest <= earliest + 1 {
        return earliest;
    }
    for grid in GRIDS {
        let offset = phase % grid;
        let Some(span) = (latest - 1).checked_sub(offset) else { break };
        let point = span - span % grid + offset;
        if point >= earliest {
            return point;
        }
    }
    latest
}
