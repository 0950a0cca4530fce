//! Stable sorting through one copy of the standard sort. That is about 8 kB for each type and comparison, and all of
//! the service is locked in memory. Sorting positions also spares a second copy of large items.

use std::cmp::Ordering;

/// The positions from 0 to `count`, as `compare` orders them. Equal ones keep their order.
#[inline(never)]
pub(crate) fn order(count: usize, compare: &dyn Fn(usize, usize) -> Ordering) -> Vec<usize> {
    let mut order: Vec<usize> = (0..count).collect();
    order.sort_by(|&a, &b| compare(a, b));
    order
}

/// As [`slice::sort_by`].
pub fn by<T>(items: &mut [T], compare: impl Fn(&T, &T) -> Ordering) {
    let mut source = order(items.len(), &|a, b| compare(&items[a], &items[b]));
    for start in 0..items.len() {
        let mut at = start;
        while source[at] != start {
            let from = std::mem::replace(&mut source[at], at);
            items.swap(at, from);
            at = from;
        }
        source[at] = at;
    }
}

/// As [`slice::sort_by_key`].
pub fn by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    by(items, |a, b| key(a).cmp(&key(b)));
}

/// As [`slice::sort`].
pub fn ascending<T: Ord>(items: &mut [T]) {
    by(items, T::cmp);
}

#[cfg(test)]
mod tests {
    proptest::proptest! {
        #[test]
        fn it_agrees_with_the_standard_stable_sort(mut items: Vec<(u8, u8)>) {
            let mut expected = items.clone();
            expected.sort_by_key(|it| it.0 % 8);
            super::by_key(&mut items, |it| it.0 % 8);
            assert_eq!(items, expected);
        }
    }
}
