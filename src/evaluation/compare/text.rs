//! Lays a table out for a terminal.

const GAP: &str = "  ";

/// One column of the table for people.
#[derive(Clone)]
pub(super) struct Printed {
    pub heading: [&'static str; 2],
    pub is_label: bool,
    pub cells: Vec<String>,
}

impl Printed {
    fn texts(&self) -> impl Iterator<Item = &str> {
        self.heading.into_iter().chain(self.cells.iter().map(String::as_str))
    }

    fn width(&self) -> usize {
        self.texts().map(|text| text.chars().count()).max().unwrap_or(0)
    }
}

/// Columns that pass `width` go on in another block below, whose rows are labelled again.
pub(super) fn laid_out(columns: Vec<Printed>, width: usize) -> String {
    if width_of(&columns) <= width {
        return block(&columns);
    }
    let (mut labels, figures): (Vec<_>, Vec<_>) = columns.into_iter().partition(|it| it.is_label);
    let mut blocks = Vec::new();
    if width_of(&labels) > width / 2 {
        // Long labels would leave no room, so they are given once, with a number for each row.
        let numbers = (1..=labels[0].cells.len()).map(|row| row.to_string()).collect();
        let numbers = Printed { heading: ["", "row"], is_label: true, cells: numbers };
        let long = std::mem::replace(&mut labels, vec![numbers]);
        blocks.extend(blocks_of(&labels, long, width));
    }
    blocks.extend(blocks_of(&labels, figures, width));
    blocks.join("\n")
}

fn blocks_of(labels: &[Printed], columns: Vec<Printed>, width: usize) -> Vec<String> {
    let mut blocks: Vec<Vec<Printed>> = Vec::new();
    for column in columns {
        match blocks.last_mut() {
            Some(last) if width_of(last) + GAP.len() + column.width() <= width => last.push(column),
            _ => blocks.push([labels, &[column]].concat()),
        }
    }
    blocks.iter().map(|columns| block(columns)).collect()
}

fn width_of(columns: &[Printed]) -> usize {
    columns.iter().map(|it| it.width() + GAP.len()).sum::<usize>().saturating_sub(GAP.len())
}

fn block(columns: &[Printed]) -> String {
    let mut lines = vec![String::new(); columns.first().map_or(0, |it| it.texts().count())];
    for column in columns {
        let width = column.width();
        for (line, text) in lines.iter_mut().zip(column.texts()) {
            *line += &if column.is_label {
                format!("{text:<width$}{GAP}")
            } else {
                format!("{text:>width$}{GAP}")
            };
        }
    }
    lines.iter().map(|line| format!("{}\n", line.trim_end())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_table_goes_on_below_and_loses_no_cell() {
        let column = |heading, is_label, cell: &str| Printed {
            heading: ["", heading],
            is_label,
            cells: vec![cell.to_owned()],
        };
        let table = |label, width| {
            let figures = ["1.00001", "2.00002", "3.00003"].map(|it| column("m", false, it));
            laid_out([&[column("case", true, label)], &figures[..]].concat(), width)
        };
        assert_eq!(
            table("yard", 31),
            "\ncase        m        m        m\nyard  1.00001  2.00002  3.00003\n"
        );
        assert_eq!(
            table("yard", 30),
            "\ncase        m        m\nyard  1.00001  2.00002\n\n\ncase        m\nyard  3.00003\n"
        );
        let numbered = table("a very long name", 22);
        assert!(numbered.lines().all(|line| line.len() <= 22), "{numbered}");
        assert!(
            numbered.contains("1    a very long name\n") && numbered.ends_with("1    3.00003\n")
        );
    }
}
