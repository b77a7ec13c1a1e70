//! Nodes whose work the caller's handlers do.

use shvhub_device::__private::ticket_number;
use shvhub_device::chainpack::{Raw, SliceSink};
use shvhub_device::{Access, Call, Error, ErrorCode, MethodInfo};

use super::{Behaviour, Caller, Draft, Kind, Outcome};
use crate::app::App;
use crate::status::to_outcome;
use crate::types::{Bytes, Chars, Handler, Node, Request, Writer};

/// One run of a handler.
struct Run<'a> {
    node: &'a Node,
    app: &'a App,
    /// `None` for the getter that a signal runs.
    caller: Option<&'a Caller>,
    param: Raw<'a>,
    ticket: u32,
}

impl Run<'_> {
    /// The handler writes straight into the transmit buffer.
    fn by(&self, handler: Option<Handler>, out: &mut Draft<'_>) -> Outcome {
        let handler = handler.ok_or(Error::new(ErrorCode::NOT_IMPLEMENTED, "not implemented"))?;
        let (free, start) = (out.sink().remaining(), out.sink().position());
        let room = out.sink().reserve(free).unwrap_or_default();
        let mut request = Request {
            device: self.app.handle,
            context: self.node.context,
            param: Bytes::of(self.param.bytes()),
            result: Writer { start: room.as_mut_ptr(), size: room.len(), length: 0 },
            user_id: self.caller.map_or(Bytes::of(&[]), |caller| caller.user_id),
            message: Chars(core::ptr::null()),
            ticket: self.ticket,
            access: self.caller.map_or(Access::ADMIN, |caller| caller.access).level(),
        };
        let status = handler(&mut request);
        out.sink().rewind(start);
        to_outcome(status, request.message.get())?;

        // A result that is too large stays counted, which the device notices when it sends.
        match out.sink().reserve(request.result.length) {
            Ok([]) => _ = out.null(),
            Ok(result) if Raw::new(result).is_err() => return Err(Error::failed("the result is not one whole value")),
            _ => {}
        }
        Ok(())
    }
}

#[unsafe(no_mangle)]
pub static shv_kind_property: Kind = Kind {
    is_valid: |node| node.handlers[0].is_some() && node.handlers[1].is_some() == node.write_level().is_some(),
    behaviour: Behaviour::Property(
        |node, app, caller, out| Run { node, app, caller, param: Raw::NULL, ticket: 0 }.by(node.handlers[0], out),
        |node, app, caller, param| {
            let run = Run { node, app, caller: Some(caller), param, ticket: 0 };
            run.by(node.handlers[1], &mut Draft::new(SliceSink::new(&mut [])))
        },
    ),
};

fn run_first_handler(node: &Node, app: &App, call: &mut Call<'_>, ticket: u32) -> Outcome {
    let (caller, param) = (Caller::of(call), call.param()?);
    Run { node, app, caller: Some(&caller), param, ticket }.by(node.handlers[0], call.writer())
}

impl Node {
    fn is_method(&self) -> bool {
        self.handlers[0].is_some() && !self.texts[2].or_empty().is_empty()
    }

    fn offer_method(&self, flags: u8, path: &[u8], call: &mut Call<'_>) -> Option<usize> {
        let [result, param, name] = &self.texts;
        let method = MethodInfo::new(name.or_empty(), param.or_empty(), result.or_empty(), self.read_level());
        self.offer(path, &[method.with_flags(flags)], call)
    }
}

#[unsafe(no_mangle)]
pub static shv_kind_method: Kind = Kind {
    is_valid: Node::is_method,
    behaviour: Behaviour::Other {
        serve: |node, path, app, call| node.offer_method(0, path, call).map(|_| run_first_handler(node, app, call, 0)),
        needs_slots: false,
    },
};

#[unsafe(no_mangle)]
pub static shv_kind_late_method: Kind = Kind {
    is_valid: Node::is_method,
    behaviour: Behaviour::Other {
        serve: |node, path, app, call| {
            node.offer_method(MethodInfo::LONG_EXECUTION, path, call)?;
            Some(call.defer().and_then(|ticket| run_first_handler(node, app, call, ticket_number(ticket))))
        },
        needs_slots: true,
    },
};

#[unsafe(no_mangle)]
pub static shv_kind_info: Kind = Kind {
    is_valid: |_| true,
    behaviour: Behaviour::Other {
        serve: |node, path, app, call| {
            let text = match node.offer(path, shvhub_device::__private::DEVICE_METHODS, call)? {
                0 => node.texts[0],
                1 => node.texts[1],
                2 => Chars(node.context.cast()),
                3 => return Some(call.reply(&call.uptime())),
                _ => return Some(run_first_handler(node, app, call, 0)),
            };
            Some(call.reply(&text.get()))
        },
        needs_slots: false,
    },
};
