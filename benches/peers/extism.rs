//! Extism's runtime, through the C interface of the library in its PyPI package.

use std::ffi::{c_char, c_void};
use std::ptr::{null, null_mut};

use libloading::Library;

/// It does not even read its input, which the runtime has copied in by then.
const NO_OP: &str = r#"(module (func (export "process") (result i32) i32.const 0))"#;

type New = unsafe extern "C" fn(
    *const u8,
    u64,
    *const c_void,
    u64,
    bool,
    u64,
    *mut *mut c_char,
) -> *mut c_void;
type Call = unsafe extern "C" fn(*mut c_void, *const c_char, *const u8, u64) -> i32;

/// A plug-in with a limit on fuel. It lasts as long as the process.
pub struct Extism {
    plugin: *mut c_void,
    call: Call,
}

impl Extism {
    pub fn new() -> Self {
        let find = "import extism_sys; print(extism_sys.__path__[0] + '/libextism_sys.so', end='')";
        let path = String::from_utf8(super::python(find).output().unwrap().stdout).unwrap();
        let (module, mut error) = (wat::parse_str(NO_OP).unwrap(), null_mut());
        // SAFETY: the types are those of `extism.h`, and the library is never unloaded.
        unsafe {
            let library = Box::leak(Box::new(Library::new(path).unwrap()));
            let new = library.get::<New>(b"extism_plugin_new_with_fuel_limit").unwrap();
            let plugin =
                new(module.as_ptr(), module.len() as u64, null(), 0, false, 1 << 60, &mut error);
            assert!(!plugin.is_null(), "Extism does not load the plug-in");
            Self { plugin, call: *library.get(b"extism_plugin_call").unwrap() }
        }
    }

    pub fn call(&mut self, input: &[u8]) {
        // SAFETY: the plug-in is alive, and both pointers outlast the call.
        let status = unsafe {
            (self.call)(self.plugin, c"process".as_ptr(), input.as_ptr(), input.len() as u64)
        };
        assert_eq!(status, 0);
    }
}
