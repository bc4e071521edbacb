/** `slphost/rest`: typed clients and servers for REST APIs, which `slphost openapi` describes to it. */
export { createClient, type CallOptions, type RestClient } from './client.ts';
export type { Codec, Codecs } from './codecs.ts';
export { RestError, type ApiDescription, type Operation } from './description.ts';
export {
  createServer,
  serveRest,
  type HandlerContext,
  type OtherResponse,
  type RestHandlers,
  type RestServer,
} from './server.ts';
