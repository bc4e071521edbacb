export const count = (value: number): string =>
  value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });

export const mebibytes = (bytes: number): string => `${count(bytes / 2 ** 20)} MiB`;

export const clockTime = (time: string): string => new Date(time).toLocaleTimeString('en-GB');

export function duration(ms: number): string {
  if (ms < 1000) return `${count(ms)} ms`;
  const seconds = Math.floor(ms / 1000);
  if (seconds >= 3600) return `${Math.floor(seconds / 3600)} h ${Math.floor(seconds / 60) % 60} min`;
  return seconds < 60 ? `${count(ms / 1000)} s` : `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
}
