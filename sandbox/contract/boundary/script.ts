/** A plugin as the bundler gives it to a runner. */
export interface PluginScript {
  code: string;
  sourceMap: string;
}
