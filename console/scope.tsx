import { useState } from 'preact/hooks';
import type { HostStatus, PluginStatus } from '../src/api/routes/shapes.ts';
import { Select } from './parts.tsx';

export interface PageProps {
  host: HostStatus;
  plugins: PluginStatus[];
  query: URLSearchParams;
}

/** The tenant and the plugin that a page is limited to, `''` for all, and the fields that choose them. */
export function useScope({ host, plugins, query }: PageProps) {
  const [tenant, setTenant] = useState(query.get('tenant') ?? '');
  const [plugin, setPlugin] = useState(query.get('plugin') ?? '');
  const names = plugins.filter((each) => tenant === '' || each.tenant === tenant).map(({ name }) => name);
  const fields = (
    <>
      {host.tenants.length > 1 && (
        <Select
          label="Tenant"
          value={tenant}
          set={setTenant}
          options={[['', 'All'], ...host.tenants.map(({ name }) => name)]}
        />
      )}
      <Select
        label="Plugin"
        value={plugin}
        set={setPlugin}
        options={[['', 'All'], ...new Set([...names, plugin].filter(Boolean).sort())]}
      />
    </>
  );
  return { tenant, plugin, fields };
}
