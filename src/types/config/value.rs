//! A parameter's value, and the checks that turn it into a setting.

use nalgebra::Vector3;

use super::Setting;

/// What a parameter file, a `--set` flag or ROS can give. Integers arrive as numbers.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Flag(bool),
    Number(f64),
    Text(String),
    List(Vec<Value>),
}

/// No length, time or noise comes near this, and its square is still far from overflow.
const LARGEST_NUMBER: f64 = 1e9;

impl Value {
    pub(crate) fn number(&self) -> Result<f64, String> {
        match self {
            Self::Number(number) if number.abs() <= LARGEST_NUMBER => Ok(*number),
            Self::Number(number) => Err(format!("{number:e} is not within ±{LARGEST_NUMBER:e}")),
            other => Err(format!("expected a number, found {other}")),
        }
    }

    pub(crate) fn positive(&self) -> Result<f64, String> {
        let number = self.number()?;
        if number > 0.0 { Ok(number) } else { Err(format!("must be above zero, found {number}")) }
    }

    pub(crate) fn non_negative(&self) -> Result<f64, String> {
        let number = self.number()?;
        if number >= 0.0 {
            Ok(number)
        } else {
            Err(format!("must not be negative, found {number}"))
        }
    }

    pub(crate) fn flag(&self) -> Result<bool, String> {
        match self {
            Self::Flag(flag) => Ok(*flag),
            other => Err(format!("expected true or false, found {other}")),
        }
    }

    pub(crate) fn point(&self) -> Result<Vector3<f64>, String> {
        match self {
            Self::List(items) if items.len() == 3 => {
                Ok(Vector3::new(items[0].number()?, items[1].number()?, items[2].number()?))
            }
            other => Err(format!("expected [x, y, z], found {other}")),
        }
    }

    /// Roll, pitch and yaw. An angle of over a full turn is most likely in degrees.
    pub(crate) fn angles_rad(&self) -> Result<Vector3<f64>, String> {
        const LARGEST_RAD: f64 = 6.3;
        let angles_rad = self.point().ok().filter(|angles_rad| angles_rad.amax() <= LARGEST_RAD);
        angles_rad.ok_or_else(|| format!("expected [roll, pitch, yaw] in radians, found {self}"))
    }

    /// A number does for text, since ids are often numbers.
    pub(crate) fn text(&self) -> Result<String, String> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::Number(number) => Ok(number.to_string()),
            other => Err(format!("expected text, found {other}")),
        }
    }
}

impl std::fmt::Display for Value {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Flag(flag) => write!(out, "{flag}"),
            Self::Number(number) => write!(out, "{number}"),
            Self::Text(text) => write!(out, "{text:?}"),
            Self::List(items) => {
                let items: Vec<String> = items.iter().map(Self::to_string).collect();
                write!(out, "[{}]", items.join(", "))
            }
        }
    }
}

/// A noise or a prior. The default method learns one that is left out, and the others take its default.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Level {
    pub value: f64,
    pub is_stated: bool,
}

impl Level {
    pub(crate) fn default_of(value: f64) -> Self {
        Self { value, is_stated: false }
    }

    pub(crate) fn stated(self) -> Option<f64> {
        self.is_stated.then_some(self.value)
    }
}

type Assign<'a> = Box<dyn FnOnce(&Value) -> Result<(), String> + 'a>;

/// A setting that a key writes to.
pub(crate) struct Field<'a> {
    assign: Assign<'a>,
    /// What it holds now. `None` while it is not set.
    pub value: Option<Value>,
    /// Any number that it holds is a whole one.
    pub is_whole: bool,
}

impl<'a> Field<'a> {
    pub(crate) fn with<T: Setting>(
        setting: &'a mut T,
        parse: impl FnOnce(&Value) -> Result<T, String> + 'a,
    ) -> Self {
        Self::showing(setting.value(), setting, parse)
    }

    fn showing<T>(
        value: Option<Value>,
        setting: &'a mut T,
        parse: impl FnOnce(&Value) -> Result<T, String> + 'a,
    ) -> Self {
        let assign = Box::new(move |value: &Value| parse(value).map(|parsed| *setting = parsed));
        Self { assign, value, is_whole: false }
    }

    pub(crate) fn positive(setting: &'a mut f64) -> Self {
        Self::with(setting, Value::positive)
    }

    pub(crate) fn non_negative(setting: &'a mut f64) -> Self {
        Self::with(setting, Value::non_negative)
    }

    pub(crate) fn level(setting: &'a mut Level, parse: fn(&Value) -> Result<f64, String>) -> Self {
        Self::with(setting, move |value| Ok(Level { value: parse(value)?, is_stated: true }))
    }

    pub(crate) fn count(setting: &'a mut usize, allowed: std::ops::RangeInclusive<usize>) -> Self {
        let value = allowed.contains(setting).then_some(Value::Number(*setting as f64));
        let field = Self::showing(value, setting, move |value| match value.number()? {
            number
                if number >= 0.0
                    && number.fract() == 0.0
                    && allowed.contains(&(number as usize)) =>
            {
                Ok(number as usize)
            }
            number => Err(format!(
                "expected a whole number from {} to {}, found {number}",
                allowed.start(),
                allowed.end()
            )),
        });
        Self { is_whole: true, ..field }
    }

    pub(crate) fn flag(setting: &'a mut bool) -> Self {
        Self::with(setting, Value::flag)
    }

    pub(crate) fn text(setting: &'a mut String) -> Self {
        Self::with(setting, Value::text)
    }

    pub(crate) fn choice<T: Copy + PartialEq>(
        setting: &'a mut T,
        choices: &'a [(&'static str, T)],
    ) -> Self {
        let name = choices.iter().find(|(_, choice)| choice == setting).map(|(name, _)| *name);
        let value =
            name.map(|it| it.parse().map_or_else(|_| Value::Text(it.to_owned()), Value::Number));
        let field = Self::showing(value, setting, |value| {
            let word = value.text()?;
            let chosen = choices.iter().find(|(name, _)| *name == word);
            chosen.map(|(_, choice)| *choice).ok_or_else(|| {
                let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
                format!("expected one of {}, found {value}", names.join(", "))
            })
        });
        Self { is_whole: true, ..field }
    }

    pub(crate) fn assign(self, value: &Value) -> Result<(), String> {
        (self.assign)(value)
    }
}
