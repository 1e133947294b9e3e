//! An even sample of a stream of unknown length.

/// Keeps every item until it is full, then every second one, then every fourth.
#[derive(Clone, Debug)]
pub(crate) struct Thinned<T> {
    items: Vec<T>,
    capacity: usize,
    stride: usize,
    offered: usize,
}

impl<T> Thinned<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { items: Vec::new(), capacity, stride: 1, offered: 0 }
    }

    pub(crate) fn offer(&mut self, item: T) {
        if self.items.len() >= self.capacity {
            let mut keep = false;
            self.items.retain(|_| {
                keep = !keep;
                keep
            });
            self.stride *= 2;
        }
        if self.offered.is_multiple_of(self.stride) {
            self.items.push(item);
        }
        self.offered += 1;
    }

    pub(crate) fn items(&self) -> &[T] {
        &self.items
    }

    /// With those that were not kept.
    pub(crate) fn offered(&self) -> usize {
        self.offered
    }

    pub(crate) fn into_vec(self) -> Vec<T> {
        self.items
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_is_even_and_bounded() {
        let mut sample = Thinned::new(8);
        (0..100).for_each(|item| sample.offer(item));
        assert_eq!(sample.into_vec(), [0, 16, 32, 48, 64, 80, 96]);
    }
}
