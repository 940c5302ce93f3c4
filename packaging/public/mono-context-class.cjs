// `require('hookscope/mono-context')` is the class itself, with both of its export names on it.
const { MonoContext } = require('./mono-context.cjs');

module.exports = MonoContext;
module.exports.MonoContext = MonoContext;
module.exports.default = MonoContext;
