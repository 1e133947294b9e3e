//! Where an autopilot's MAVLink is to be found.

use super::{Setting, Value, radio};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address {
    Serial {
        device: String,
        baud: u32,
    },
    /// Each of these holds `ADDRESS:PORT`.
    UdpIn(String),
    UdpOut(String),
    TcpOut(String),
}

impl Address {
    /// Empty text means none.
    pub(super) fn parse(value: &Value) -> Result<Option<Self>, String> {
        let text = value.text()?;
        let refusal = || {
            format!(
                "expected serial:DEVICE:BAUD, udpin:ADDRESS:PORT, udpout:ADDRESS:PORT or \
                 tcpout:ADDRESS:PORT, found {value}"
            )
        };
        if text.is_empty() {
            return Ok(None);
        }
        let (kind, place) = text.split_once(':').ok_or_else(refusal)?;
        let (name, number) =
            place.rsplit_once(':').filter(|it| !it.0.is_empty()).ok_or_else(refusal)?;
        let socket = || match number.parse::<u16>() {
            Ok(1..) => Ok(place.to_owned()),
            _ => Err(format!("expected a port from 1 to 65535, found {number:?}")),
        };
        Ok(Some(match kind {
            "serial" => {
                let baud = radio::baud(number.parse().map_err(|_| refusal())?)?;
                Self::Serial { device: name.to_owned(), baud }
            }
            "udpin" => Self::UdpIn(socket()?),
            "udpout" => Self::UdpOut(socket()?),
            "tcpout" => Self::TcpOut(socket()?),
            _ => return Err(refusal()),
        }))
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Serial { device, baud } => write!(out, "serial:{device}:{baud}"),
            Self::UdpIn(place) => write!(out, "udpin:{place}"),
            Self::UdpOut(place) => write!(out, "udpout:{place}"),
            Self::TcpOut(place) => write!(out, "tcpout:{place}"),
        }
    }
}

impl Setting for Address {
    fn value(&self) -> Option<Value> {
        self.to_string().value()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_names_its_kind_its_place_and_its_number() {
        let parse = |text: &str| Address::parse(&Value::Text(text.to_owned()));
        let by_path = "serial:/dev/serial/by-path/pci-0000:00:14.0-usb-0:1:1.0:921600";
        for text in
            [by_path, "udpin:127.0.0.1:14540", "udpout:[::1]:14550", "tcpout:localhost:5760"]
        {
            assert_eq!(parse(text).unwrap().unwrap().to_string(), text);
        }
        for text in ["/dev/ttyS0", "serial:/dev/ttyS0", "udpin::14540", "udp:a:1", "udpin:a:70000"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
