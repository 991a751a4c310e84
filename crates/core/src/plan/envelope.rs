//! The lower convex envelope, which memory sharing reaches.

use num_traits::Num;

/// The corners of the lower convex envelope of items sorted by x and then y. The coordinates
/// `[x, y, w]` stand for (x / w, y / w), so no step divides.
pub(crate) fn envelope<I, T: Num + Ord + Clone>(
    sorted: impl Iterator<Item = I>,
    coordinates: impl Fn(&I) -> [T; 3],
) -> Vec<I> {
    let minor = |a: &[T; 3], b: &[T; 3], i: usize, j: usize| {
        a[i].clone() * b[j].clone() - a[j].clone() * b[i].clone()
    };
    let mut corners: Vec<(I, [T; 3])> = Vec::new();
    for item in sorted {
        let c = coordinates(&item);
        if corners.last().is_some_and(|(_, b)| minor(b, &c, 0, 2).is_zero()) {
            continue;
        }
        while let [.., (_, a), (_, b)] = &corners[..] {
            let turn = c[0].clone() * minor(a, b, 1, 2) - c[1].clone() * minor(a, b, 0, 2)
                + c[2].clone() * minor(a, b, 0, 1);
            if turn > T::zero() {
                break;
            }
            corners.pop();
        }
        corners.push((item, c));
    }
    corners.into_iter().map(|(item, _)| item).collect()
}
