//! The arithmetic of the threshold code, which is ramp secret sharing of each request's selection.
//!
//! For each message and symbol, a request draws a polynomial. Its first T coefficients are noise, and
//! coefficient T + j is 1 for symbol j of the wanted message. A database's selector is the value at its own
//! point. So any T selectors are uniform, and the answers are the values of one polynomial whose coefficient
//! T + j is what coded caching without privacy would send for symbol j.

use crate::code::trust::Trust;
use crate::query::field::Field;

/// The code for some databases.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Threshold {
    field: Field,
    trust: Trust,
    /// For each database, what it multiplies each coefficient by.
    rows: Vec<Vec<u32>>,
}

impl Threshold {
    /// `None` if no symbol would be left, or no field has a point for each database.
    pub fn new(databases: u32, trust: Trust) -> Option<Self> {
        let field = Self::field_for(databases, trust)?;
        let rows = (0..databases).map(|database| factors(field, databases, trust, database));
        Some(Self { field, trust, rows: rows.collect() })
    }

    /// The field of [`Self::new`].
    pub(crate) fn field_for(databases: u32, trust: Trust) -> Option<Field> {
        if trust.symbols(databases) == 0 {
            return None;
        }
        if databases == trust.collude + 1 {
            Some(Field::BINARY)
        } else {
            Field::with_elements(databases)
        }
    }

    /// The field of its selectors.
    pub fn field(&self) -> Field {
        self.field
    }

    /// What it holds against.
    pub fn trust(&self) -> Trust {
        self.trust
    }

    /// How many answers determine the rest: T + c.
    pub fn needed(&self) -> usize {
        self.rows[0].len()
    }

    /// c: the symbols in a block.
    pub fn symbols(&self) -> usize {
        self.needed() - self.trust.collude as usize
    }

    /// What `database` multiplies each coefficient by.
    pub(crate) fn row(&self, database: usize) -> &[u32] {
        &self.rows[database]
    }

    /// For each coefficient, the weights that give it from the values at `databases`. It has as many
    /// coefficients as there are databases, so with fewer than are needed the higher ones count as 0.
    ///
    /// It gives `None` if those values do not determine them.
    pub fn weights(&self, databases: &[usize]) -> Option<Vec<Vec<u32>>> {
        let size = databases.len();
        let mut matrix: Vec<Vec<u32>> = Vec::new();
        for (place, &database) in databases.iter().enumerate() {
            let mut row = self.rows[database].get(..size)?.to_vec();
            row.extend((0..size).map(|column| u32::from(column == place)));
            matrix.push(row);
        }
        // Gauss–Jordan elimination turns the left half into the unit matrix, and the right into the inverse.
        for column in 0..size {
            let found = (column..size).find(|&row| matrix[row][column] != 0)?;
            matrix.swap(column, found);
            let scale = self.field.inverse(matrix[column][column]);
            let pivot: Vec<u32> =
                matrix[column].iter().map(|&entry| self.field.multiply(entry, scale)).collect();
            for row in &mut matrix {
                let factor = row[column];
                for (entry, &other) in row.iter_mut().zip(&pivot) {
                    *entry ^= self.field.multiply(factor, other);
                }
            }
            matrix[column] = pivot;
        }
        Some(matrix.into_iter().map(|row| row[size..].to_vec()).collect())
    }
}

/// What `database` multiplies each coefficient by.
fn factors(field: Field, databases: u32, trust: Trust, database: u32) -> Vec<u32> {
    let coefficients = 0..databases - trust.spare;
    if databases == trust.collude + 1 {
        // T databases get the noise itself, and the last gets the total of all coefficients.
        let is_last = database == trust.collude;
        return coefficients.map(|index| u32::from(is_last || database == index)).collect();
    }
    let mut powers = Vec::new();
    let mut power = 1;
    for _ in coefficients {
        powers.push(power);
        power = field.multiply(power, database);
    }
    powers
}
