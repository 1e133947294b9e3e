//! A queue whose copies share their memory, for as long as they are the same.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

const BOX_LEN: usize = 256;

/// Items are numbered from the first that it ever held.
#[derive(Clone, Debug)]
pub(crate) struct Shelf<T> {
    /// All but the last are full.
    boxes: VecDeque<Arc<Vec<T>>>,
    numbers: Range<usize>,
}

impl<T: Clone> Shelf<T> {
    pub(crate) fn new() -> Self {
        Self { boxes: VecDeque::new(), numbers: 0..0 }
    }

    pub(crate) fn numbers(&self) -> Range<usize> {
        self.numbers.clone()
    }

    fn box_of(&self, number: usize) -> Option<usize> {
        self.numbers.contains(&number).then(|| number / BOX_LEN - self.numbers.start / BOX_LEN)
    }

    #[inline]
    pub(crate) fn get(&self, number: usize) -> Option<&T> {
        self.boxes.get(self.box_of(number)?)?.get(number % BOX_LEN)
    }

    pub(crate) fn get_mut(&mut self, number: usize) -> Option<&mut T> {
        let index = self.box_of(number)?;
        Arc::make_mut(&mut self.boxes[index]).get_mut(number % BOX_LEN)
    }

    pub(crate) fn push(&mut self, item: T) {
        if self.numbers.end.is_multiple_of(BOX_LEN) {
            self.boxes.push_back(Arc::default());
        }
        if let Some(last) = self.boxes.back_mut().map(Arc::make_mut) {
            last.reserve_exact(BOX_LEN - last.len());
            last.push(item);
        }
        self.numbers.end += 1;
    }

    pub(crate) fn drop_before(&mut self, number: usize) {
        self.boxes.drain(..number / BOX_LEN - self.numbers.start / BOX_LEN);
        self.numbers.start = number;
    }
}
