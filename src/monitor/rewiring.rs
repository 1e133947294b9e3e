//! Mistakes of the set-up that hold for a whole flight, and which of them a trial considers.

use super::run::Run;
use super::strain::Channel;
use crate::estimator::OwnedSetup;
use crate::integrity::Suspect;

/// Swaps are tried among this many anchors at most: those that miss worst.
const MAX_SWAPPED: usize = 6;

/// A mistake that holds for the whole flight, and that can be undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rewiring {
    OdometryUpsideDown,
    AnchorsUpsideDown,
    /// By node.
    AnchorsSwapped([usize; 2]),
}

impl Rewiring {
    pub(super) fn suspect(self) -> Suspect {
        if self == Self::OdometryUpsideDown { Suspect::Odometry } else { Suspect::Survey }
    }

    pub(super) fn mend(self, setup: &mut OwnedSetup) {
        match self {
            Self::OdometryUpsideDown => {}
            Self::AnchorsUpsideDown => {
                setup.nodes.iter_mut().flat_map(|it| &mut it.anchor_m).for_each(|it| it.z = -it.z)
            }
            Self::AnchorsSwapped(pair) => {
                if let Ok([first, second]) = setup.nodes.get_disjoint_mut(pair) {
                    std::mem::swap(&mut first.anchor_m, &mut second.anchor_m);
                }
            }
        }
    }

    /// Those that the inputs could tell from the leader's wiring. `None` is the wiring as given.
    pub(super) fn worth_trying(
        setup: &OwnedSetup,
        leader: &Run,
        heard: impl Fn(Suspect) -> bool,
    ) -> Vec<Option<Self>> {
        let (site, slam, own) = (&setup.config.site, &leader.state.slam, leader.theory.rewiring);
        let given = setup.borrow(setup.start);
        let shows_up =
            heard(Suspect::Altimeter) || (!given.is_frame_free() && !given.spread().is_flat());
        let mut anchors: Vec<usize> =
            setup.nodes.iter().filter_map(|it| it.anchor_m.and(Some(it.index))).collect();
        let mut all = Vec::from_iter(
            (heard(Suspect::Odometry) && shows_up).then_some(Self::OdometryUpsideDown),
        );
        all.extend((anchors.len() > 2 && !site.is_grounded()).then_some(Self::AnchorsUpsideDown));

        // Swapped anchors verify no beacon without bending the noise.
        let is_proven = slam.has_verified_beacons() && own.is_none() && !slam.has_absurd_noise();
        if anchors.len() > 2 && !is_proven {
            let strain = |node: &usize| leader.state.strain.of(Channel::Link(*node));
            anchors.sort_by(|a, b| strain(b).total_cmp(&strain(a)));
            anchors.truncate(MAX_SWAPPED);
            anchors.sort_unstable();
            for (count, second) in anchors.iter().enumerate() {
                all.extend(
                    anchors[..count].iter().map(|first| Self::AnchorsSwapped([*first, *second])),
                );
            }
        }
        [None].into_iter().chain(all.into_iter().map(Some)).filter(|it| *it != own).collect()
    }
}
