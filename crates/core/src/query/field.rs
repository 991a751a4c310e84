//! The fields GF(2^m) of the threshold code.

/// The polynomials x + 1, x² + x + 1, x³ + x + 1 and x⁴ + x + 1, by their coefficients.
const MODULI: [u32; 4] = [0b11, 0b111, 0b1011, 0b1_0011];

/// GF(2^m), for m from 1 to 4. Bit i of an element is its coefficient of x^i, so + is XOR.
///
/// A *symbol* is m packets, which are the coefficients of 1, x, x² and so on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Field {
    bits: u32,
}

impl Field {
    /// GF(2).
    pub const BINARY: Self = Self { bits: 1 };

    /// The field with 2^`bits` elements.
    pub fn new(bits: u32) -> Option<Self> {
        (1..=MODULI.len() as u32).contains(&bits).then_some(Self { bits })
    }

    /// The smallest field with at least `count` elements.
    pub fn with_elements(count: u32) -> Option<Self> {
        Self::new(count.next_power_of_two().ilog2().max(1))
    }

    /// m: the bits in an element, and the packets in a symbol.
    pub fn bits(self) -> u32 {
        self.bits
    }

    /// How many elements it has.
    pub fn size(self) -> u32 {
        1 << self.bits
    }

    /// The product of two elements.
    pub fn multiply(self, one: u32, other: u32) -> u32 {
        (0..self.bits).rev().fold(0, |product, bit| {
            let doubled = product << 1;
            let excess = doubled >> self.bits;
            doubled ^ (excess * MODULI[self.bits as usize - 1]) ^ ((other >> bit & 1) * one)
        })
    }

    /// Each element times `factor`.
    pub(crate) fn multiples(self, factor: u32) -> Vec<u32> {
        (0..self.size()).map(|element| self.multiply(factor, element)).collect()
    }

    /// The element that gives 1 when it is multiplied by `element`, which is not 0.
    pub(crate) fn inverse(self, element: u32) -> u32 {
        let inverse = (1..self.size()).find(|&other| self.multiply(element, other) == 1);
        inverse.expect("every element but 0 has an inverse")
    }

    /// The ones in the m × m matrix that multiplies a symbol by `factor`. Each is a packet of the
    /// product, and a packet of the symbol to add to it.
    pub(crate) fn terms(self, factor: u32) -> impl Iterator<Item = (usize, usize)> {
        (0..self.bits).flat_map(move |from| {
            let column = self.multiply(factor, 1 << from);
            let ones = (0..self.bits).filter(move |to| column >> to & 1 == 1);
            ones.map(move |to| (to as usize, from as usize))
        })
    }
}
